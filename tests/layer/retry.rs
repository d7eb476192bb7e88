//! Which requests get the token, and what a retry sends.

use std::io;

use clear_auth::{ClearAuth, ClearAuthLayer, ErrorKind, TokenManager};
use http::{Request, Response, Version};
use tokio::task::JoinHandle;
use tower::{BoxError, Layer};
use tower_test::mock::{self, Handle, Mock, Spawn};

use crate::support::{kind, model::Model, reason, servers::TOKEN_HEADER};

type Inner = Mock<Request<String>, Response<&'static str>>;

struct Bench {
    service: Spawn<ClearAuth<Inner>>,
    inner: Handle<Request<String>, Response<&'static str>>,
}

impl Bench {
    fn new(tokens: &TokenManager) -> Self {
        let (mock, inner) = mock::pair();
        Self { service: Spawn::new(ClearAuthLayer::new(tokens.clone()).layer(mock)), inner }
    }

    fn send(
        &mut self,
        request: Request<String>,
    ) -> JoinHandle<Result<Response<&'static str>, BoxError>> {
        tokio_test::assert_ready_ok!(self.service.poll_ready());
        tokio::spawn(self.service.call(request))
    }

    async fn answer(&mut self, status: u16, body: &'static str) -> Request<String> {
        let (request, reply) = self.inner.next_request().await.unwrap();
        reply.send_response(Response::builder().status(status).body(body).unwrap());
        request
    }
}

fn get(uri: &str) -> Request<String> {
    Request::get(uri).body(String::new()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_retry_is_the_same_request_with_the_new_token() {
    let mut bench = Bench::new(&Model::new().manager());
    let request = Request::patch("https://clear.test/a?b=c")
        .version(Version::HTTP_2)
        .header("gstin", "first")
        .header(TOKEN_HEADER, "stale")
        .header(TOKEN_HEADER, "staler")
        .header("gstin", "second")
        .extension(7_u8);
    let response = bench.send(request.body("invoice".into()).unwrap());

    for (status, token) in [(401, "token-1"), (200, "token-2")] {
        let sent = bench.answer(status, "").await;
        let values = |name| Vec::from_iter(sent.headers().get_all(name));
        assert_eq!(values(TOKEN_HEADER), [token]);
        assert!(sent.headers()[TOKEN_HEADER].is_sensitive());
        assert_eq!(values("gstin"), ["first", "second"]);
        assert_eq!((sent.method().as_str(), sent.version()), ("PATCH", Version::HTTP_2));
        assert_eq!(sent.uri(), "https://clear.test/a?b=c");
        assert_eq!((sent.extensions().get(), sent.body().as_str()), (Some(&7_u8), "invoice"));
    }
    assert_eq!(response.await.unwrap().unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn there_is_only_one_retry() {
    let model = Model::new();
    let mut bench = Bench::new(&model.manager());
    let response = bench.send(get("/"));
    bench.answer(401, "first").await;
    bench.answer(401, "second").await;

    let response = response.await.unwrap().unwrap();
    assert_eq!((*response.body(), reason(&response)), ("second", Some(ErrorKind::Refused)));
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_late_401_is_retried_with_the_token_that_has_come_since() {
    let model = Model::new();
    let tokens = model.manager();
    let mut bench = Bench::new(&tokens);
    tokens.token().await.unwrap();
    let response = bench.send(get("/"));
    tokens.rotate().await.unwrap();

    bench.answer(401, "").await;
    assert_eq!(bench.answer(200, "").await.headers()[TOKEN_HEADER], "token-2");
    assert_eq!(response.await.unwrap().unwrap().status(), 200);
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn no_other_status_or_error_is_retried() {
    let model = Model::new();
    let mut bench = Bench::new(&model.manager());
    for status in [302, 400, 403, 407, 429, 500, 503] {
        let response = bench.send(get("/"));
        bench.answer(status, "").await;
        assert_eq!(response.await.unwrap().unwrap().status(), status);
    }
    let response = bench.send(get("/"));
    bench.inner.next_request().await.unwrap().1.send_error(io::Error::other("reset"));
    assert!(response.await.unwrap().unwrap_err().is::<io::Error>());
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn other_origins_pass_untouched() {
    let model = Model::new();
    let mut bench = Bench::new(&model.manager());
    for uri in [
        "https://bucket.test/upload",
        "http://clear.test/",
        "http://clear.test:443/",
        "https://clear.test:8443/",
        "https://clear.test:65979/",
        "https://clear.test.evil.test/",
        "https://clear.test@evil.test/",
        "https://sub.clear.test/",
        "clear.test:443",
    ] {
        let response = bench.send(get(uri));
        assert!(bench.answer(401, "").await.headers().is_empty(), "{uri}");
        assert_eq!(reason(&response.await.unwrap().unwrap()), None);
    }
    assert_eq!(model.requests(), 0);
}

#[tokio::test(start_paused = true)]
async fn every_spelling_of_an_allowed_origin_gets_the_token() {
    let tokens = Model::new().builder().allow_origin("https://gls.test:8443/any").build().unwrap();
    let mut bench = Bench::new(&tokens);
    for (uri, header) in [
        ("HTTPS://Clear.TEST:443/einv", TOKEN_HEADER),
        ("https://clear.test", TOKEN_HEADER),
        ("https://gls.test:8443/one-integration/v1", "x-clear-auth-token"),
    ] {
        bench.send(get(uri));
        let sent = bench.answer(200, "").await;
        assert_eq!(Vec::from_iter(sent.headers().keys()), [header]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_bare_path_goes_to_the_base_origin() {
    let mut bench = Bench::new(&Model::new().manager());
    for path in ["/einv?a=b", "//evil.test/"] {
        bench.send(Request::get(path).header("host", "my-app").body(String::new()).unwrap());
        let sent = bench.answer(200, "").await;
        assert_eq!(sent.uri().to_string(), format!("https://clear.test{path}"));
        assert_eq!(sent.headers()["host"], "clear.test");
    }
    assert_eq!(kind(&bench.send(get("*")).await.unwrap().unwrap_err()), ErrorKind::Config);
}

#[test]
fn the_service_is_clone_send_and_sync() {
    fn size<T: Clone + Send + Sync>() -> usize {
        size_of::<T>()
    }
    assert_eq!(size::<ClearAuth<()>>(), size::<TokenManager>());
}
