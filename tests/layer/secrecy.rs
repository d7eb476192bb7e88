//! No secret or token reaches a log, an error or `Debug` output.

use std::{error::Error, fmt::Write};

use axum::{Router, extract::Request as Incoming};
use clear_auth::{
    ClearAuthLayer, ClearAuthMiddleware, Secret, TokenManager, Transport,
    store::{FolderStore, MemoryStore},
    testing::Fault,
};
use http::{Request, Response, StatusCode};
use serde_json::json;
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_http::trace::{DefaultMakeSpan, TraceLayer};

use crate::support::{
    logs,
    servers::{CONFIG, TOKEN_HEADER, fake, hyper_client, reqwest_client, serve},
};

fn show(text: &mut String, error: &(dyn Error + 'static)) {
    for error in std::iter::successors(Some(error), |&error| error.source()) {
        writeln!(text, "{error} {error:?} {error:#?}").unwrap();
    }
}

#[tokio::test]
async fn on_good_and_bad_paths() {
    logs::start();
    let (clear, folder) = (fake().await, tempfile::tempdir().unwrap());
    let (mut text, secret) = (String::new(), clear.secret());
    let mut hidden = vec![secret.to_owned()];

    let builder = clear.builder().store(FolderStore::new(&folder)).initial_token(secret, None);
    let tokens = builder.clone().build().unwrap();
    let (layer, middleware) =
        (ClearAuthLayer::new(tokens.clone()), ClearAuthMiddleware::new(tokens.clone()));
    let trace =
        TraceLayer::new_for_http().make_span_with(DefaultMakeSpan::new().include_headers(true));
    let tower = ServiceBuilder::new().layer(&layer).layer(trace).service(hyper_client());
    let reqwest = reqwest_client(middleware.clone());
    for fault in [None, None, Some(Fault::SecretRejected)] {
        clear.revoke();
        clear.set_fault(fault);
        let response =
            tower.clone().oneshot(Request::get(CONFIG).body(String::new()).unwrap()).await.unwrap();
        let reason = response.extensions().get::<clear_auth::Error>();
        let other = reqwest.get(format!("{}{CONFIG}", clear.url())).send().await;
        let token = tokens.token().await.unwrap();
        writeln!(
            text,
            "{reason:?} {other:?} {token:?} {:?} {}",
            tokens.status(),
            json!(tokens.status())
        )
        .unwrap();
        hidden.push(token.expose().into());
    }
    let things =
        (&builder, &tokens, &layer, &middleware, tokens.client(), Secret::from(secret), &clear);
    writeln!(text, "{things:#?}").unwrap();

    let token = hidden[1].clone();
    let echoing = serve(Router::new().fallback(async move |request: Incoming| {
        let secret = request.headers()["x-clear-client-secret"].to_str().unwrap();
        let entry = json!({"error_code": secret, "error_message": format!("{secret} had {token}"), "error_id": token});
        let html = request.uri().path() == "/html";
        let body = if html { format!("<p>{entry}</p>") } else { json!({"errors": [entry]}).to_string() };
        (StatusCode::UNAUTHORIZED, body)
    }))
    .await;
    let quoting = Transport::from_service(tower::service_fn(async |request: Request<String>| {
        let secret = request.headers()["x-clear-client-secret"].to_str().unwrap();
        Err::<Response<String>, BoxError>(format!("could not send {secret}").into())
    }));
    let isolated = || clear.builder().store(MemoryStore::isolated());
    let failing = [
        isolated().token_url(&echoing),
        isolated().token_url(format!("{echoing}/html")),
        isolated().transport(quoting),
        TokenManager::builder(secret, clear.url()),
        TokenManager::builder(clear.url(), Secret::from_file(secret)),
    ];
    for builder in failing {
        writeln!(text, "{builder:?}").unwrap();
        let error = async { builder.build()?.token().await }.await.unwrap_err();
        show(&mut text, &error);
        writeln!(text, "{:?}", error.details()).unwrap();
    }

    text += &logs::text();
    for proof_of_capture in
        [" TRACE ", "got a new token", "[hidden]", &format!("\"{TOKEN_HEADER}\": Sensitive")]
    {
        assert!(text.contains(proof_of_capture), "{proof_of_capture}");
    }
    for value in hidden {
        let leak = (0..value.len() - 12).find(|&start| text.contains(&value[start..start + 12]));
        assert_eq!(leak, None, "{text}");
    }
}
