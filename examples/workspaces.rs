//! An axum service that files invoices for many customers, each with a secret in a database row.
//!
//! It runs against a fake Clear, and plays customers who come, change their secret and go.

use std::{
    collections::HashMap,
    sync::{Arc, RwLock},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::put,
};
use clear_auth::{
    Client, ClientBuilder, ClientError, Workspaces,
    testing::{FakeClear, Fault},
};
use http::{Method, Request, Response, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower::BoxError;

const GENERATE: &str = "/einv/v2/eInvoice/generate";

#[derive(Clone)]
struct Row {
    base_url: String,
    secret: String,
}

#[derive(Clone)]
struct App {
    /// Stands in for the database.
    rows: Arc<RwLock<HashMap<String, Row>>>,
    workspaces: Workspaces,
    clear: Client,
}

type Failure = (StatusCode, String);

async fn file_invoices(
    State(app): State<App>,
    Path(customer): Path<String>,
    Json(invoices): Json<Value>,
) -> Result<Json<Value>, Failure> {
    let row = app.rows.read().unwrap().get(&customer).cloned();
    let row = row.ok_or((StatusCode::NOT_FOUND, "no such customer".to_owned()))?;
    let tokens = app.workspaces.get(&customer, &row.base_url, &row.secret).map_err(not_filed)?;
    let request = Request::put(tokens.url(GENERATE)).extension(tokens).body(invoices);
    app.clear.fetch_json(request.map_err(not_filed)?).await.map(Json).map_err(failed)
}

/// Tells the caller whether the invoices are safe to send again.
fn failed(error: ClientError) -> Failure {
    if !error.may_have_taken_effect() {
        return not_filed(error);
    }
    (StatusCode::BAD_GATEWAY, format!("may have been filed, so look it up first: {error}"))
}

fn not_filed(error: impl std::error::Error) -> Failure {
    (StatusCode::SERVICE_UNAVAILABLE, format!("not filed: {error}"))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // With several replicas, this names PostgreSQL or Redis. Unset, it is memory.
    let store = clear_auth::store::open(&std::env::var("CLEAR_TOKEN_STORE").unwrap_or_default())?;
    let app = App {
        rows: Arc::default(),
        workspaces: Workspaces::new(move |builder| builder.store(store.clone())),
        clear: ClientBuilder::per_request().timeout(Duration::from_secs(60)).build()?,
    };
    let router = Router::new().route("/{customer}/invoices", put(file_invoices));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, router.with_state(app.clone())).into_future());

    play_customers(&app, &url).await?;
    Ok(app.workspaces.shutdown().await?)
}

async fn play_customers(app: &App, url: &str) -> Result<(), BoxError> {
    let clear = FakeClear::start().await?;
    for secret in ["acme-1", "acme-2", "zenith-1"] {
        clear.add_secret(secret);
    }
    clear.route(Method::PUT, GENERATE, |request| {
        Response::new(json!({ "filed_as": FakeClear::secret_of(&request) }).to_string())
    });
    let save_row = |customer: &str, secret: &str| {
        let row = Row { base_url: clear.url().to_owned(), secret: secret.to_owned() };
        app.rows.write().unwrap().insert(customer.to_owned(), row);
    };
    let browser = reqwest::Client::builder().no_proxy().build()?;
    let file = async |event: &str, customer: &str, expected: u16| -> Result<(), BoxError> {
        let request = browser.put(format!("{url}/{customer}/invoices")).json(&json!([]));
        let response = request.send().await?;
        assert_eq!(response.status(), expected);
        println!("{event}: {expected} {}", response.text().await?);
        Ok(())
    };

    save_row("acme", "acme-1");
    file("acme signs up", "acme", 200).await?;
    save_row("zenith", "mistyped");
    file("zenith mistypes its secret", "zenith", 503).await?;
    save_row("zenith", "zenith-1");
    file("zenith corrects it", "zenith", 200).await?;
    save_row("acme", "acme-2");
    file("acme changes its secret", "acme", 200).await?;
    clear.fail_next_call(Fault::LostReply);
    file("Clear's reply is lost", "acme", 502).await?;

    // Without `remove`, the manager would go once it had been idle for 15 minutes.
    app.rows.write().unwrap().remove("zenith");
    app.workspaces.remove("zenith");
    file("zenith has left", "zenith", 404).await?;
    println!("Managers left: {}", app.workspaces.statuses().len());
    Ok(())
}
