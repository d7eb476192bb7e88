//! An axum app that calls Clear from its handlers, and serves the token's status as a health check.
//!
//! It calls its own two read-only routes and exits. With `--serve` it runs until SIGTERM or Ctrl-C.

mod common;

use std::time::Duration;

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::{get, put},
};
use clear_auth::{Client, Delivery, TokenManager, redirect};
use http::{Method, Request, StatusCode, header::CONTENT_TYPE, request};
use tokio::{net::TcpListener, signal, sync::oneshot};
use tower::BoxError;

#[derive(Clone)]
struct App {
    tokens: TokenManager,
    /// hyper under `ClearAuthLayer::streaming`. It follows no redirect, so none can leak the token.
    clear: Client,
}

impl App {
    async fn forward(&self, head: request::Builder, path: &str, body: Body) -> Response {
        let delivery = Delivery::new();
        let sending = async {
            let request = head.uri(self.tokens.url(path)).extension(delivery.clone()).body(body)?;
            self.clear.send(request).await
        };
        let problem = match sending.await {
            Ok(response) if !response.status().is_server_error() => return response.map(Body::new),
            Ok(response) => format!("Clear answered {}", response.status()),
            Err(error) => error.to_string(),
        };
        // Clear has no idempotency key, so our caller may repeat a write only after the 503.
        let (status, verdict) = if delivery.may_have_taken_effect() {
            (StatusCode::BAD_GATEWAY, "it may have taken effect, so look it up first")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "it had no effect, and can be sent again")
        };
        (status, format!("{problem}; {verdict}")).into_response()
    }
}

async fn config(State(app): State<App>) -> Response {
    app.forward(Request::builder(), "/integration/v1/config/get", Body::empty()).await
}

/// The body streams through, and is replayed if Clear answers 401.
async fn invoices(State(app): State<App>, Path(gstin): Path<String>, body: Body) -> Response {
    let head = Request::builder().method(Method::PUT);
    let head = head.header("gstin", gstin).header(CONTENT_TYPE, "application/json");
    app.forward(head, "/einv/v2/eInvoice/generate", body).await
}

async fn health(State(app): State<App>) -> impl IntoResponse {
    let status = app.tokens.status();
    let code = match status.state() {
        clear_auth::State::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::OK,
    };
    (code, Json(status))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let fake = common::fake_unless_configured().await?;
    let tokens = match &fake {
        Some(fake) => {
            fake.route(Method::PUT, "/einv/v2/eInvoice/generate", |_| http::Response::new("[]"));
            fake.builder().build()?
        }
        None => TokenManager::from_env()?,
    };
    let clear = tokens.client_builder().timeout(Duration::from_secs(60)).build()?;
    let router = Router::new()
        .route("/config", get(config))
        .route("/invoices/{gstin}", put(invoices))
        .route("/health", get(health))
        .with_state(App { clear, tokens: tokens.clone() });

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}");
    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, router).with_graceful_shutdown(async { _ = stopped.await });
    let server = tokio::spawn(server.into_future());

    let browser = reqwest::Client::builder().no_proxy().redirect(redirect::reqwest()).build()?;
    for path in ["/config", "/health"] {
        let response = browser.get(format!("{url}{path}")).send().await?.error_for_status()?;
        println!("GET {path}: {}", response.text().await?);
    }
    if std::env::args().any(|argument| argument == "--serve") {
        termination().await?;
    }
    drop(stop);
    server.await??;
    // A background refresh may be in flight, and its token would be lost with the process.
    Ok(tokens.shutdown().await?)
}

#[cfg(unix)]
async fn termination() -> std::io::Result<()> {
    let mut terminate = signal::unix::signal(signal::unix::SignalKind::terminate())?;
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        interrupted = signal::ctrl_c() => interrupted,
    }
}

#[cfg(not(unix))]
async fn termination() -> std::io::Result<()> {
    signal::ctrl_c().await
}
