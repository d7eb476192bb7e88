//! `serve`: a reverse proxy through which programs in any language share their workspaces' tokens.
//!
//! A program asks for a token as it would ask Clear, and gets a gateway key. It sends the key where
//! a token would go. The key picks the workspace, and the library's client puts that workspace's
//! live token in the key's place.
//!
//! Start with [`stack`], which shows a request's whole way through the steps in [`proxy`]. The
//! [`server`] feeds it, [`workspaces`] holds the keys and the tokens, [`reload`] keeps those in step
//! with their files, and [`observe`] reports on it all. This module starts them, and stops them in an
//! order that loses no request and no token.

mod message;
mod observe;
mod options;
mod proxy;
mod reload;
mod server;
mod stack;
mod workspaces;

use std::{
    future::pending,
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::time::timeout;

pub use self::options::Options;
use self::{
    observe::{AccessLog, LogWriter, Pages, Recorder, events},
    options::LogFormat,
    reload::{Loader, Reloader},
    server::{Certificate, Listener},
    workspaces::{KeyTable, OpenSessions, SharedTable},
};
use crate::{
    config::variables,
    failure::Failure,
    signals::{Hangup, Signals},
};

pub async fn run(options: Options) -> Result<(), Failure> {
    // With huge pages the unused part of every buffer is resident too, which adds a third to the peak.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let (log, table) = (LogWriter::start()?, SharedTable::default());
    events::install(log.clone(), table.clone(), &options);
    let access_log = AccessLog::new(log.clone(), table.clone(), &options);
    let mut result = serve(&options, table, access_log).await;
    // A reader of JSON lines could not parse the plain line that `main` would print.
    if let (Err(failure), LogFormat::Json) = (&mut result, options.log_format) {
        tracing::error!("{}", std::mem::take(&mut failure.message));
    }
    log.finish();
    result
}

async fn serve(
    options: &Options,
    table: SharedTable,
    access_log: Arc<AccessLog>,
) -> Result<(), Failure> {
    let (mut signals, hangup) = (Signals::catch()?, Hangup::catch()?);
    let (recorder, is_stopping) = (Recorder::default(), Arc::<AtomicBool>::default());
    let pages = Pages::start(table.clone(), recorder.clone(), is_stopping.clone())?;
    let (certificate, sessions) = (Certificate::new(options), Arc::<OpenSessions>::default());
    let loader = Loader::new(options);
    let reloader =
        Reloader::new(loader, certificate.clone(), table.clone(), sessions.clone(), recorder);
    warn_of_ignored_variables(options);
    // A file may be a pipe that nobody writes to, or on a dead disk.
    let reload_thread = tokio::select! {
        started = reloader.start() => started?,
        _ = signals.next() => {
            tracing::warn!("stopping: the configuration was still being read");
            return sessions.close_all().await;
        }
    };

    let (listener, monitor) = (Listener::main(options, certificate)?, Listener::monitor(options)?);
    announce(&table.load(), &listener, monitor.as_ref());
    if let Some(monitor) = monitor {
        // It stays open until the process exits, so that a draining gateway is not taken for dead.
        let stack = stack::for_operators(&access_log, &pages);
        tokio::spawn(monitor.serve(
            stack,
            access_log.clone(),
            is_stopping.clone(),
            pending::<()>(),
        ));
    }
    let reloading = tokio::spawn(reload_thread.keep_polling(hangup));

    let stack = stack::for_programs(&table, &access_log, &pages, listener.limit(), options);
    let stop = wait_for_stop(&is_stopping, &mut signals, options);
    let mut connections = listener.serve(stack, access_log, is_stopping.clone(), stop).await;
    reloading.abort();
    tracing::info!("stopping: requests under way have {:?}", options.drain_timeout);
    tokio::select! {
        _ = timeout(options.drain_timeout, connections.drain()) => {}
        _ = signals.next() => {}
    }
    if connections.has_calls() {
        tracing::warn!("stopping: some requests were cut off");
    }
    connections.cut_off().await;
    // Only now, because a request under way may still need a new token.
    sessions.close_all().await
}

fn warn_of_ignored_variables(options: &Options) {
    if let (Some(_), ignored @ [_, ..]) = (&options.config, &variables::in_use()[..]) {
        tracing::warn!("with --config, these variables are not read: {}", ignored.join(", "));
    }
}

fn announce(table: &KeyTable, listener: &Listener, monitor: Option<&Listener>) {
    let served = match table.workspaces.values().collect::<Vec<_>>()[..] {
        [only] => only.current.session.tokens.base_url().to_owned(),
        ref all => format!("{} workspaces", all.len()),
    };
    tracing::info!("listening on {}, for {served}", listener.url());
    let mut lines = format!("listening on {}\n", listener.url());
    if let Some(monitor) = monitor {
        tracing::info!("monitoring on {}", monitor.url());
        lines += &format!("monitoring on {}\n", monitor.url());
    }
    // For a script that chose port 0. A service manager may have closed standard output.
    let _ = io::stdout().write_all(lines.as_bytes());
}

/// Waits for a signal, and then for a load balancer to notice that the gateway is not ready.
async fn wait_for_stop(is_stopping: &AtomicBool, signals: &mut Signals, options: &Options) {
    signals.next().await;
    is_stopping.store(true, Relaxed);
    if !options.shutdown_delay.is_zero() {
        tracing::info!("stopping: not ready, but serving for another {:?}", options.shutdown_delay);
        let _ = timeout(options.shutdown_delay, signals.next()).await;
    }
}
