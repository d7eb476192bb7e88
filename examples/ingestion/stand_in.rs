//! The ingestion routes for the fake, and a bucket on another origin.

use axum::{Router, routing::put};
use clear_auth::testing::FakeClear;
use http::{HeaderMap, Method, Response, StatusCode};
use serde_json::json;
use tokio::net::TcpListener;

use crate::Upload;

pub async fn set_up(fake: &FakeClear) -> std::io::Result<Upload> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/sales.csv?signature=1", listener.local_addr()?);
    let bucket = Router::new().route("/sales.csv", put(refuse_tokens));
    tokio::spawn(axum::serve(listener, bucket).into_future());

    let routes = [
        (Method::GET, "generatePreSign/sales", json!({"status": "CREATED", "preSignedS3Url": url})),
        (Method::POST, "ingest/file/sales", json!({"activityId": "a1"})),
        (Method::GET, "ingest/file/sales/status/*", json!({"status": "ACTIVITY_COMPLETED"})),
    ];
    for (method, path, reply) in routes {
        let mut response = Response::new(reply.to_string());
        if method == Method::POST {
            *response.status_mut() = StatusCode::CREATED;
        }
        fake.route(method, format!("/integration/v1/{path}"), move |_| response.clone());
    }
    let csv = "invoice,amount\nINV-1,1180\n".into();
    Ok(Upload { name: "sales.csv".into(), csv, template: "sample".into() })
}

async fn refuse_tokens(headers: HeaderMap, _csv: String) -> StatusCode {
    let leaked = headers.contains_key("x-cleartax-auth-token");
    if leaked { StatusCode::BAD_REQUEST } else { StatusCode::OK }
}
