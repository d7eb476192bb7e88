//! The `clear-auth` command: the fleet's token, for operators, scripts and other languages.
//!
//! It is built on the library's public API alone.

#![forbid(unsafe_code)]

mod arguments;
mod check;
mod failure;
mod fake;
mod report;
mod serve;
mod signals;
mod task;
mod variables;
mod warnings;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use self::{arguments::Command, failure::Failure};

fn main() -> ExitCode {
    match arguments::parse().and_then(run) {
        Ok(()) => {
            warnings::print();
            ExitCode::SUCCESS
        }
        Err(failure) => {
            let _ = writeln!(io::stderr(), "clear-auth: {}", failure.message);
            ExitCode::from(failure.code)
        }
    }
}

fn run(command: Command) -> Result<(), Failure> {
    // One thread serves far more than Clear's rate limits allow, and more would cost time on
    // every request that crossed between them.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Task(task) => task::run(task).await,
            Command::Check => check::run().await,
            Command::Serve(options) => serve::run(options).await,
            Command::Fake(options) => fake::run(options).await,
        }
    });
    // A read from a dead disk must not keep the process from exiting.
    runtime.shutdown_background();
    result
}
