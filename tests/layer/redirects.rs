//! The token follows a redirect within Clear's origin, and no further.

use clear_auth::{ClearAuthLayer, ClearAuthMiddleware, redirect, testing::FakeClear};
use http::{Method, Request, Response};
use reqwest_middleware::ClientBuilder;
use tower::{ServiceBuilder, ServiceExt};
use tower_http::follow_redirect::FollowRedirectLayer;

use crate::support::servers::{CONFIG, TOKEN_HEADER, fake, hyper_client, reqwest_client, stranger};

const OUTCOMES: [(&str, u16); 4] =
    [("/within", 200), ("/away", 307), ("/roundabout", 307), ("/loop", 307)];

async fn redirecting(stranger: &str) -> FakeClear {
    let clear = fake().await;
    for (from, to) in
        [("/within", CONFIG), ("/away", stranger), ("/roundabout", "/away"), ("/loop", "/loop")]
    {
        let response = Response::builder().status(307).header("location", to).body("").unwrap();
        clear.route(Method::GET, from, move |_| response.clone());
    }
    clear
}

#[tokio::test]
async fn with_reqwest() {
    let (stranger, seen) = stranger().await;
    let clear = redirecting(&stranger).await;
    let client = reqwest_client(ClearAuthMiddleware::new(clear.builder().build().unwrap()));
    for (path, status) in OUTCOMES {
        assert_eq!(
            client.get(format!("{}{path}", clear.url())).send().await.unwrap().status(),
            status
        );
    }
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn reqwests_default_policy_leaks_the_token_but_costs_no_quota() {
    let (stranger, seen) = stranger().await;
    let clear = redirecting(&stranger).await;
    let client = ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap());
    let client = client.with(ClearAuthMiddleware::new(clear.builder().build().unwrap())).build();
    assert_eq!(client.get(format!("{}/away", clear.url())).send().await.unwrap().status(), 401);
    assert!(seen.lock().unwrap()[0].contains_key(TOKEN_HEADER));
    assert_eq!(clear.counts().token_requests, 1);
}

#[tokio::test]
async fn with_tower_http_in_both_orders() {
    let (stranger, seen) = stranger().await;
    let clear = redirecting(&stranger).await;
    let auth = ClearAuthLayer::new(clear.builder().build().unwrap());
    let follow = FollowRedirectLayer::with_policy(redirect::tower_http());
    let over = ServiceBuilder::new().layer(&follow).layer(&auth).service(hyper_client());
    let under = ServiceBuilder::new().layer(&auth).layer(&follow).service(hyper_client());
    let streaming =
        ServiceBuilder::new().layer(auth.streaming()).layer(&follow).service(hyper_client());

    for (path, status) in OUTCOMES {
        let get = |base: &str| Request::get(format!("{base}{path}")).body(String::new()).unwrap();
        assert_eq!(
            over.clone().oneshot(get(clear.url())).await.unwrap().status(),
            status,
            "{path}"
        );
        assert_eq!(under.clone().oneshot(get("")).await.unwrap().status(), status, "{path}");
        assert_eq!(streaming.clone().oneshot(get("")).await.unwrap().status(), status, "{path}");
    }
    assert!(seen.lock().unwrap().is_empty());
}

/// The two limits that the policy's documentation names.
#[tokio::test]
async fn tower_http_follows_neither_from_a_bare_path_nor_with_a_body_that_it_cannot_copy() {
    let clear = redirecting("/").await;
    let moved = Response::builder().status(307).header("location", "/echo").body("").unwrap();
    clear.route(Method::PUT, "/moved", move |_| moved.clone());
    let tokens = clear.builder().build().unwrap();
    let over = ServiceBuilder::new()
        .layer(FollowRedirectLayer::with_policy(redirect::tower_http()))
        .layer(ClearAuthLayer::new(tokens.clone()))
        .service(hyper_client());
    let cases = [
        (Request::get("/within"), "", 307),
        (Request::get(tokens.url("/within")), "", 200),
        (Request::put(tokens.url("/moved")), "invoice", 307),
        (Request::put(tokens.url("/moved")), "", 200),
    ];
    for (request, body, status) in cases {
        let response = over.clone().oneshot(request.body(body.to_owned()).unwrap()).await;
        assert_eq!(response.unwrap().status(), status);
    }
}
