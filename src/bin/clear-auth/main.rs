//! The `clear-auth` command: the fleet's token, for operators, scripts and other languages.
//!
//! It is built on the library's public API alone. Each subcommand has a module, and all but `fake`
//! get their workspaces from [`config`].

#![forbid(unsafe_code)]

mod advice;
mod arguments;
mod check;
mod config;
mod failure;
mod fake;
mod key;
mod report;
mod retry;
mod serve;
mod signals;
mod status;
mod task;
mod values;
mod warnings;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use self::{arguments::Command, failure::Failure};

/// A forwarded request makes dozens of small allocations. They take 9% of the gateway's time with
/// glibc's allocator, and 4% with this one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match arguments::parse().and_then(run) {
        Ok(()) => {
            warnings::print();
            ExitCode::SUCCESS
        }
        Err(failure) => {
            if !failure.message.is_empty() {
                let _ = writeln!(io::stderr(), "clear-auth: {}", failure.message);
            }
            ExitCode::from(failure.code)
        }
    }
}

fn run(command: Command) -> Result<(), Failure> {
    // One thread serves far more than Clear's rate limits allow, and more would cost time on
    // every request that crossed between them. The gateway's `RetryMemory` relies on there being one.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Task(task) => task::run(task).await,
            Command::Check(options) => check::run(&options).await,
            Command::Key(selection) => key::run(&selection),
            Command::Serve(options) => serve::run(options).await,
            Command::Fake(options) => fake::run(options).await,
        }
    });
    // A read from a dead disk must not keep the process from exiting.
    runtime.shutdown_background();
    result
}
