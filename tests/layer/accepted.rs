//! A request that was answered with a redirect is never sent again, though the next hop is refused.

use std::sync::{Arc, Mutex};

use axum::{Router, extract::Request as Incoming};
use clear_auth::{
    ClearAuthLayer, ClearAuthMiddleware, Error, ErrorKind, TokenManager, redirect,
    testing::{FakeClear, Fault},
};
use http::{Method, Request, Response};
use http_body_util::BodyExt;
use reqwest_middleware::ClientBuilder;
use tower::{ServiceBuilder, ServiceExt};
use tower_http::follow_redirect::{
    FollowRedirectLayer,
    policy::{PolicyExt, Standard, clone_body_fn},
};

use crate::support::{
    reason,
    servers::{TOKEN_HEADER, fake, hyper_client, reqwest_client, serve, stranger},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stack {
    Reqwest,
    Over,
    Under,
    UnderStreaming,
    ReqwestOwnPolicy,
    UnderOwnPolicy,
}
use Stack::*;

const ALL: [Stack; 6] = [Reqwest, Over, Under, UnderStreaming, ReqwestOwnPolicy, UnderOwnPolicy];

type Outcome = (u16, Option<ErrorKind>);
const OK: Outcome = (200, None);
const HANDED_BACK: Outcome = (401, Some(ErrorKind::Redirected));

async fn send(stack: Stack, tokens: TokenManager, method: Method, url: String) -> Outcome {
    let body = if method == Method::GET { "" } else { "invoice" };
    let request = Request::builder().method(method).uri(url).header("content-length", body.len());
    let request = request.body(body.to_owned()).unwrap();
    let (auth, middleware) =
        (ClearAuthLayer::new(tokens.clone()), ClearAuthMiddleware::new(tokens));
    let bodies = clone_body_fn(|body: &String| Some(body.clone()));
    let follow =
        FollowRedirectLayer::with_policy(redirect::tower_http().and::<_, String, ()>(bodies));
    let builder = ServiceBuilder::new();
    let response = match stack {
        Over => builder.layer(follow).layer(auth).service(hyper_client()).oneshot(request).await,
        Under => builder.layer(auth).layer(follow).service(hyper_client()).oneshot(request).await,
        UnderStreaming => {
            let follow = FollowRedirectLayer::with_policy(redirect::tower_http());
            builder
                .layer(auth.streaming())
                .layer(follow)
                .service(hyper_client())
                .oneshot(request)
                .await
        }
        UnderOwnPolicy => {
            let follow =
                FollowRedirectLayer::with_policy(Standard::default().and::<_, String, ()>(bodies));
            builder.layer(auth).layer(follow).service(hyper_client()).oneshot(request).await
        }
        Reqwest | ReqwestOwnPolicy => {
            let client = if stack == Reqwest {
                reqwest_client(middleware)
            } else {
                let own = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
                ClientBuilder::new(own).with(middleware).build()
            };
            let response = client.execute(request.try_into().unwrap()).await.unwrap();
            return (response.status().as_u16(), response.extensions().get().map(Error::kind));
        }
    };
    let response = response.unwrap();
    (response.status().as_u16(), reason(&response))
}

/// Sends a request to `/a`, whose hops are answered with `redirects` and then 200. The token is
/// revoked with the last redirect. Gives what the server accepted too.
async fn run(
    clear: &Arc<FakeClear>,
    stack: Stack,
    method: Method,
    redirects: &[(u16, &str)],
    fault: Option<Fault>,
) -> (Outcome, String) {
    let redirects: Vec<_> = redirects.iter().map(|&(status, to)| (status, to.to_owned())).collect();
    let accepted = Arc::new(Mutex::new(Vec::new()));
    let (issuer, log) = (clear.clone(), accepted.clone());
    let url = serve(Router::new().fallback(async move |request: Incoming| {
        let (head, body) = request.into_parts();
        let body = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
        let mut response = Response::builder().status(401);
        let is_live = issuer.token().is_some_and(|live| head.headers[TOKEN_HEADER] == live);
        if is_live {
            let mut log = log.lock().unwrap();
            response = match redirects.get(log.len()) {
                Some((status, to)) => response.status(*status).header("location", to),
                None => response.status(200),
            };
            log.push(format!("{} {} {body}", head.method, head.uri).trim().to_owned());
            if log.len() == redirects.len() {
                issuer.set_fault(fault);
                issuer.revoke();
            }
        }
        response.body(String::new()).unwrap()
    }))
    .await;
    let tokens = clear.builder().allow_origin(&url).build().unwrap();
    let outcome = send(stack, tokens, method, format!("{url}/a")).await;
    let accepted = accepted.lock().unwrap().join(", ");
    (outcome, accepted)
}

/// `resuming` are the stacks that can retry the last hop. The rest hand the 401 back.
async fn check(
    method: Method,
    redirects: &[(u16, &str)],
    stacks: &[Stack],
    resuming: &[Stack],
    hops: &str,
) {
    for &stack in stacks {
        let clear = Arc::new(fake().await);
        let expected = match resuming.contains(&stack) {
            true => (OK, hops.to_owned()),
            false => (HANDED_BACK, hops.rsplit_once(", ").unwrap().0.to_owned()),
        };
        assert_eq!(
            run(&clear, stack, method.clone(), redirects, None).await,
            expected,
            "{stack:?}"
        );
        assert_eq!(clear.counts().token_requests, 2, "{stack:?} must replace the dead token");
    }
}

#[tokio::test]
async fn a_post_that_turns_into_a_get_runs_once() {
    let resuming = [Reqwest, Over, UnderStreaming];
    for status in [301, 302, 303] {
        check(Method::POST, &[(status, "/b")], &ALL, &resuming, "POST /a invoice, GET /b").await;
    }
    check(Method::PUT, &[(303, "/a?id=1")], &ALL, &resuming, "PUT /a invoice, GET /a?id=1").await;
}

/// Nothing in the response shows these, so only our own policies can tell.
#[tokio::test]
async fn so_does_one_that_ends_on_its_own_url() {
    let (ours, resuming) = (&ALL[..4], [Reqwest, Over, UnderStreaming]);
    check(Method::POST, &[(303, "/a")], ours, &resuming, "POST /a invoice, GET /a").await;
    let around = [(303, "/b"), (307, "/a")];
    check(Method::POST, &around, ours, &resuming, "POST /a invoice, GET /b, GET /a").await;
}

#[tokio::test]
async fn a_chain_that_keeps_the_body_is_retried_from_its_last_hop() {
    let stacks = [Reqwest, Over, Under, ReqwestOwnPolicy, UnderOwnPolicy];
    let hops = "POST /a invoice, POST /b invoice, POST /c invoice";
    check(Method::POST, &[(307, "/b"), (308, "/c")], &stacks, &stacks[..3], hops).await;
    check(Method::PUT, &[(302, "/b")], &stacks, &stacks[..3], "PUT /a invoice, PUT /b invoice")
        .await;
    let hops = "POST /a invoice, POST /b invoice, GET /c";
    check(Method::POST, &[(307, "/b"), (303, "/c")], &stacks, &stacks[..2], hops).await;
}

#[tokio::test]
async fn a_get_is_retried_from_its_last_hop_under_any_policy() {
    check(Method::GET, &[(302, "/b")], &ALL, &ALL, "GET /a, GET /b").await;
}

#[tokio::test]
async fn a_failed_renewal_does_not_invite_the_caller_to_send_again() {
    for stack in [Reqwest, Under, UnderStreaming, ReqwestOwnPolicy] {
        let (clear, fault) = (Arc::new(fake().await), Some(Fault::ServerError));
        let ran = run(&clear, stack, Method::POST, &[(303, "/b")], fault).await;
        assert_eq!(ran, (HANDED_BACK, "POST /a invoice".into()), "{stack:?}");
    }
}

#[tokio::test]
async fn a_401_from_where_the_token_means_nothing_buys_none() {
    let (other, _) = stranger().await;
    let beneath = [Reqwest, Under, UnderStreaming, ReqwestOwnPolicy, UnderOwnPolicy];
    let cases = [("/gsp/b", &beneath[..]), ("/one-integration/b", &beneath), (&other, &ALL[4..])];
    for (to, stacks) in cases {
        for &stack in stacks {
            let clear = Arc::new(fake().await);
            let ran = run(&clear, stack, Method::POST, &[(303, to)], None).await;
            assert_eq!(ran, ((401, None), "POST /a invoice".into()), "{stack:?} to {to}");
            assert_eq!(clear.counts().token_requests, 1, "{stack:?} to {to}");
        }
    }
}

#[tokio::test]
async fn one_requests_redirect_is_not_taken_for_anothers() {
    for stack in ALL {
        let clear = Arc::new(fake().await);
        run(&clear, Over, Method::POST, &[(303, "/b")], None).await;
        let tokens = clear.builder().build().unwrap();
        tokens.token().await.unwrap();
        clear.revoke();
        assert_eq!(send(stack, tokens.clone(), Method::PUT, tokens.url("/echo")).await, OK);
    }
}
