//! The layer and the ready client, built with the default features alone.

use std::{
    convert::Infallible,
    future::ready,
    sync::{Arc, Mutex},
};

use clear_auth::{ClearAuthLayer, TokenManager};
use http::{HeaderName, Request, Response};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneService};
use tower_http::follow_redirect::FollowRedirectLayer;

const TOKEN_HEADER: HeaderName = HeaderName::from_static("x-cleartax-auth-token");

/// Stands in for Clear, since `FakeClear` is not in the default build.
#[derive(Clone, Default)]
struct Clear(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    tokens_issued: u32,
    live_token: Option<String>,
    /// Each business request's method, path, token and body, and the status that it got.
    log: Vec<String>,
}

impl Clear {
    /// `/file` accepts a request, revokes the token and redirects. `/away` redirects to another origin.
    fn answer<B: AsRef<str>>(&self, request: &Request<B>) -> Response<String> {
        let mut state = self.0.lock().unwrap();
        let path = request.uri().path();
        if path == "/integration/v1/authz/token" {
            state.tokens_issued += 1;
            let token = format!("token-{}", state.tokens_issued);
            let body = format!(r#"{{"access_token":"{token}","valid_till":null}}"#);
            state.live_token = Some(token);
            return Response::new(body);
        }
        let token =
            request.headers().get(TOKEN_HEADER).map_or("none", |value| value.to_str().unwrap());
        let (status, location) = match path {
            _ if state.live_token.as_deref() != Some(token) => (401, ""),
            "/file" => {
                state.live_token = None;
                (303, "/receipt")
            }
            "/away" => (302, "https://other.test/there"),
            _ => (200, ""),
        };
        let (method, body) = (request.method(), request.body().as_ref());
        state.log.push(format!("{method} {path} {token} [{body}] {status}"));
        Response::builder().status(status).header("location", location).body(String::new()).unwrap()
    }

    /// Serves bodiless requests on loopback, and returns a manager that gets its tokens there.
    async fn manager(&self, secret: &str) -> TokenManager {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, clear) = (format!("http://{}", listener.local_addr().unwrap()), self.clone());
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let mut lines = BufReader::new(&mut stream).lines();
                let Ok(Some(first)) = lines.next_line().await else { continue };
                let mut request = Request::get(first.split(' ').nth(1).unwrap());
                while let Some((name, value)) =
                    lines.next_line().await.unwrap().unwrap().split_once(": ")
                {
                    request = request.header(name, value);
                }
                let response = clear.answer(&request.body("").unwrap());
                let (status, body) = (response.status(), response.body());
                let reply = format!("HTTP/1.1 {status}\r\nconnection: close\r\n\r\n{body}");
                stream.write_all(reply.as_bytes()).await.unwrap();
            }
        });
        TokenManager::builder(url, secret).build().unwrap()
    }

    fn service(&self) -> BoxCloneService<Request<String>, Response<String>, Infallible> {
        let clear = self.clone();
        BoxCloneService::new(service_fn(move |request| ready(Ok(clear.answer(&request)))))
    }

    fn revoke(&self) {
        self.0.lock().unwrap().live_token = None;
    }

    fn log(&self) -> Vec<String> {
        self.0.lock().unwrap().log.clone()
    }
}

fn post(url: &str) -> Request<String> {
    Request::post(url).body("invoice".to_owned()).unwrap()
}

#[tokio::test]
async fn the_layer_retries_a_401_with_a_new_token() {
    let clear = Clear::default();
    let service = ClearAuthLayer::new(clear.manager("layer").await).layer(clear.service());
    assert_eq!(service.clone().oneshot(post("/a")).await.unwrap().status(), 200);
    clear.revoke();
    assert_eq!(service.oneshot(post("/b")).await.unwrap().status(), 200);
    assert_eq!(
        clear.log(),
        [
            "POST /a token-1 [invoice] 200",
            "POST /b token-1 [invoice] 401",
            "POST /b token-2 [invoice] 200"
        ]
    );
}

#[tokio::test]
async fn the_ready_client_retries_a_401_with_a_new_token() {
    let clear = Clear::default();
    let tokens = clear.manager("client").await;
    tokens.token().await.unwrap();
    clear.revoke();
    let request = Request::get("/a").body(String::new()).unwrap();
    assert_eq!(tokens.client().unwrap().fetch(request).await.unwrap().status(), 200);
    assert_eq!(clear.log(), ["GET /a token-1 [] 401", "GET /a token-2 [] 200"]);
}

/// The order that docs/library/clients.md recommends, with tower-http's own policy.
#[tokio::test]
async fn a_redirect_layer_over_ours_neither_repeats_a_request_nor_leaks_the_token() {
    let clear = Clear::default();
    let tokens = clear.manager("over").await;
    let service = ServiceBuilder::new()
        .layer(FollowRedirectLayer::new())
        .layer(ClearAuthLayer::new(tokens.clone()))
        .service(clear.service());
    assert_eq!(service.clone().oneshot(post(&tokens.url("/file"))).await.unwrap().status(), 200);
    service.oneshot(post(&tokens.url("/away"))).await.unwrap();
    assert_eq!(
        clear.log(),
        [
            "POST /file token-1 [invoice] 303",
            "GET /receipt token-1 [] 401",
            "GET /receipt token-2 [] 200",
            "POST /away token-2 [invoice] 302",
            "GET /there none [] 401",
        ]
    );
}

/// The limit that the `redirect` module states. With the `tower-http` feature the POST would be sent once,
/// so this also shows that the feature is off here.
#[tokio::test]
async fn a_redirect_layer_under_ours_goes_unseen() {
    let clear = Clear::default();
    let service = ServiceBuilder::new()
        .layer(ClearAuthLayer::new(clear.manager("under").await))
        .layer(FollowRedirectLayer::new())
        .service(clear.service());
    service.oneshot(post("/file")).await.unwrap();
    assert_eq!(clear.log().iter().filter(|line| line.starts_with("POST /file")).count(), 2);
}
