//! `serve`: a reverse proxy through which programs in any language share their workspaces' tokens.
//!
//! A program asks for a token as it would ask Clear, and gets a gateway key. It sends the key where
//! a token would go. The key picks the workspace, and the library's client puts that workspace's
//! live token in the key's place.
//!
//! A request passes through these modules:
//!
//! 1. [`listener`] accepts its connection, which [`connection`] serves.
//! 2. [`gateway`] hands it to [`monitoring`], or looks up its key in the [`routes`].
//! 3. The route leads to a [`workspace`], and to the [`session`] that holds its token.
//! 4. [`forward`] sends it to Clear, with [`headers`] cleaned.
//! 5. [`access`] counts it and writes its line to the [`log`].
//!
//! In the background, [`reload`] watches the files and has the [`loader`] build new routes. This
//! module starts all of that, and stops it in an order that loses no request and no token.

mod observe;
mod options;
mod proxy;
mod reload;
mod reply;
mod server;
mod workspaces;

use std::{
    future::pending,
    io::{self, Write},
    sync::Arc,
};

use clear_auth::TokenManager;
use tokio::time::timeout;

pub use self::options::Options;
use self::{
    observe::{access::Style, events, log::Log},
    options::LogFormat,
    proxy::gateway::{Gateway, Monitor},
    reload::{Loader, Reloader},
    server::{Certificate, listener::Listener},
    workspaces::OpenSessions,
};
use crate::{
    config::variables,
    failure::Failure,
    signals::{Hangup, Signals},
};

pub async fn run(options: Options) -> Result<(), Failure> {
    let log = Log::start()?;
    events::install(log.clone(), options.log_format);
    let mut result = serve(&options, &log).await;
    // A reader of JSON lines could not parse the plain line that `main` would print.
    if let (Err(failure), LogFormat::Json) = (&mut result, options.log_format) {
        tracing::error!("{}", std::mem::take(&mut failure.message));
    }
    log.finish();
    result
}

async fn serve(options: &Options, log: &Log) -> Result<(), Failure> {
    let (mut signals, hangup) = (Signals::catch()?, Hangup::catch()?);
    check_variables(options)?;
    let style = Style { json: options.log_format == LogFormat::Json, probes: options.log_probes };
    let gateway = Arc::new(Gateway::new(log.clone(), style, options.upstream_timeout)?);
    let (certificate, sessions) = (Certificate::new(options), Arc::<OpenSessions>::default());
    let (loader, routes) = (Loader::new(options), gateway.routes.clone());
    let reloader = Reloader::new(loader, certificate.clone(), routes, sessions.clone());
    let reload_thread = reloader.start().await?;

    let listener = Listener::main(options, certificate).await?;
    let monitor = Listener::monitor(options).await?;
    announce(&gateway, &listener, monitor.as_ref());
    if let Some(monitor) = monitor {
        // It stays open until the process exits, so that a draining gateway is not taken for dead.
        let handler = Arc::new(Monitor(gateway.clone()));
        tokio::spawn(async move { monitor.accept_until(&handler, pending::<()>()).await });
    }
    let reloading = tokio::spawn(reload_thread.keep_polling(hangup));

    let stop = wait_for_stop(&gateway, &mut signals, options);
    let connections = listener.accept_until(&gateway, stop).await;
    reloading.abort();
    tracing::info!("stopping: requests under way have {:?}", options.drain_timeout);
    let drained = tokio::select! {
        drained = timeout(options.drain_timeout, connections.drain()) => drained.is_ok(),
        _ = signals.next() => false,
    };
    if !drained {
        tracing::warn!("stopping: some requests were cut off");
    }
    // Only now, because a request under way may still need a new token.
    sessions.close_all().await
}

fn check_variables(options: &Options) -> Result<(), Failure> {
    if options.config.is_none() {
        // The loader would find the same mistakes, but call them by their names in a config file.
        TokenManager::from_env()?;
    } else if let ignored @ [_, ..] = &variables::in_use()[..] {
        tracing::warn!("with --config, these variables are not read: {}", ignored.join(", "));
    }
    Ok(())
}

fn announce(gateway: &Gateway, listener: &Listener, monitor: Option<&Listener>) {
    let routes = gateway.routes.load();
    let served = match routes.workspaces.values().collect::<Vec<_>>()[..] {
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
async fn wait_for_stop(gateway: &Gateway, signals: &mut Signals, options: &Options) {
    signals.next().await;
    gateway.monitoring.set_stopping();
    if !options.shutdown_delay.is_zero() {
        tracing::info!("stopping: not ready, but serving for another {:?}", options.shutdown_delay);
        let _ = timeout(options.shutdown_delay, signals.next()).await;
    }
}
