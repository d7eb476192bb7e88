//! Which paths get the token, and in which header.

use clear_auth::{ClearAuthLayer, ClearAuthMiddleware, TokenManager};
use http::Request;
use tower::{Layer, ServiceExt};

use crate::support::{
    reason,
    servers::{TOKEN_HEADER, fake, hyper_client, reqwest_client, serve, stranger},
};

const GSP: [&str; 13] = [
    "/gsp/",
    "/gsp",
    "/gsp?a=1",
    "/gsp/v1/returns",
    "/GSP/v1",
    "//gsp/v1",
    "/./gsp/v1",
    "/einv/v2/eInvoice/../../../gsp/v1",
    "/einv/%2e%2E/gsp/v1",
    "/%67sp/v1",
    "/gsp%2Fv1",
    "/gsp;a=1/v1",
    "/../gsp/",
];

#[tokio::test]
async fn an_excluded_path_gets_no_token_and_its_401_buys_none() {
    let (clear, (url, seen)) = (fake().await, stranger().await);
    let tokens = clear.builder().allow_origin(&url).exclude_path("/open/").build().unwrap();
    let tower = ClearAuthLayer::new(tokens.clone()).layer(hyper_client());
    let reqwest = reqwest_client(ClearAuthMiddleware::new(tokens));
    for path in GSP.into_iter().chain(["/open/a", "/a/../open"]) {
        let url = format!("{url}{path}");
        let request = Request::get(&url).header("x-ct-auth-token", "own").body(String::new());
        assert_eq!(reason(&tower.clone().oneshot(request.unwrap()).await.unwrap()), None, "{path}");
        reqwest.get(url).header("x-ct-auth-token", "own").send().await.unwrap();

        let seen: Vec<_> = seen.lock().unwrap().drain(..).collect();
        assert_eq!(seen.len(), 2, "{path}");
        assert!(
            seen.iter().all(|headers| headers["x-ct-auth-token"] == "own"
                && !headers.contains_key(TOKEN_HEADER))
        );
    }
    assert_eq!(clear.counts().token_requests, 0);
}

#[tokio::test]
async fn other_paths_get_the_token_in_their_own_header() {
    let names = async |request: axum::extract::Request| {
        let names = request.headers().keys().map(|name| name.as_str());
        names.filter(|name| name.ends_with("-token")).collect::<String>()
    };
    let url = serve(axum::Router::new().fallback(names)).await;
    let builder = TokenManager::builder(format!("{url}/in"), "paths").initial_token("t", None);
    let tokens = builder.build().unwrap();
    let (ready, reqwest) =
        (tokens.client().unwrap(), reqwest_client(ClearAuthMiddleware::new(tokens)));
    let cases = [
        ("/", TOKEN_HEADER),
        ("/gspx/v1", TOKEN_HEADER),
        ("/einv/gsp/v1", TOKEN_HEADER),
        ("/einv?next=/../gsp/", TOKEN_HEADER),
        ("/files//a%20b.csv", TOKEN_HEADER),
        ("/one-integration/a", "x-clear-auth-token"),
        ("/api/one-integration/a", "x-clear-auth-token"),
        ("/in/api/one-integration/a", "x-clear-auth-token"),
        ("/in/gsp/a", ""),
    ];
    for (path, header) in cases {
        let request = Request::get(path).body(String::new()).unwrap();
        assert_eq!(ready.fetch(request).await.unwrap().body(), header, "{path}");
        let response = reqwest.get(format!("{url}{path}")).send().await.unwrap();
        assert_eq!(response.text().await.unwrap(), header, "{path}");
    }
}
