//! Real servers and clients on loopback.

use std::sync::{Arc, Mutex};

use axum::{Router, extract::Request, response::IntoResponse};
use bytes::Bytes;
use clear_auth::{ClearAuthMiddleware, Quota, redirect, testing::FakeClear};
use http::{HeaderMap, Method, Response};
use http_body::Body;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tokio::net::TcpListener;

pub const TOKEN_HEADER: &str = "x-cleartax-auth-token";
pub const CONFIG: &str = "/integration/v1/config/get";

/// A fake with quota for any number of rotations, and `PUT /echo`.
pub async fn fake() -> FakeClear {
    let clear = FakeClear::start().await.unwrap();
    clear.set_quota(Quota::per_day(100_000));
    clear.route(Method::PUT, "/echo", |request| Response::<Bytes>::new(request.into_body()));
    clear
}

/// Returns the app's URL.
pub async fn serve(app: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

/// A server that is not Clear. It answers 401, and keeps the headers that it was sent.
pub async fn stranger() -> (String, Arc<Mutex<Vec<HeaderMap>>>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let handler = async move |request: Request| {
        log.lock().unwrap().push(request.headers().clone());
        http::StatusCode::UNAUTHORIZED.into_response()
    };
    (serve(Router::new().fallback(handler)).await, seen)
}

pub fn hyper_client<B: Body<Data: Send> + Send>() -> Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).build(connector)
}

pub fn plain_reqwest() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    builder.redirect(redirect::reqwest()).build().unwrap()
}

pub fn reqwest_client(middleware: ClearAuthMiddleware) -> ClientWithMiddleware {
    ClientBuilder::new(plain_reqwest()).with(middleware).build()
}
