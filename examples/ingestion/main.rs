//! Clear's four-step file ingestion, with reqwest.
//!
//! Against the real service it files data, so it takes a CSV file and a template's id as arguments.

#[path = "../common/mod.rs"]
mod common;
mod stand_in;

use std::{path::Path, time::Duration};

use clear_auth::{ClearAuthMiddleware, TokenManager, redirect};
use reqwest_middleware::{ClientBuilder, RequestBuilder};
use serde_json::{Value, json};
use tower::BoxError;

struct Upload {
    name: String,
    csv: Vec<u8>,
    template: String,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let client = reqwest::Client::builder().redirect(redirect::reqwest());
    let fake = common::fake_unless_configured().await?;
    let (tokens, client, upload) = match &fake {
        Some(fake) => (fake.builder().build()?, client.no_proxy(), stand_in::set_up(fake).await?),
        None => (TokenManager::from_env()?, client, from_arguments()?),
    };
    let api = tokens.url("/integration/v1");
    let client = ClientBuilder::new(client.build()?).with(ClearAuthMiddleware::new(tokens)).build();

    let request = client.get(format!("{api}/generatePreSign/sales"));
    let request = request.query(&[("fileName", &upload.name)]).header("fileContentType", "CSV");
    let url = text(&json(request).await?, "preSignedS3Url")?;
    println!("1. Got a pre-signed URL");

    // This is another origin, so the same client sends it no token.
    let request = client.put(&url).header("content-type", "application/vnd.ms-excel");
    request.body(upload.csv).send().await?.error_for_status()?;
    println!("2. Uploaded {}", upload.name);

    let request = client.post(format!("{api}/ingest/file/sales")).json(&json!({
        "userInputArgs": { "templateId": upload.template },
        "fileInfo": { "s3FileUrl": url, "userFileName": upload.name },
    }));
    let activity = text(&json(request).await?, "activityId")?;
    println!("3. Started activity {activity}");

    for _ in 0..600 {
        let url = format!("{api}/ingest/file/sales/status/{activity}?tenant=GSTSALES");
        let report = json(client.get(url)).await?;
        // A run that failed is completed too, so the report must be read.
        if report["status"] == "ACTIVITY_COMPLETED" {
            println!("4. Completed: {report}");
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Err("the activity did not complete within ten minutes".into())
}

fn from_arguments() -> Result<Upload, BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [file, template] = arguments.try_into().map_err(|_| "usage: ingestion FILE TEMPLATE_ID")?;
    let name = Path::new(&file).file_name().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Upload { name, csv: std::fs::read(file)?, template })
}

async fn json(request: RequestBuilder) -> Result<Value, BoxError> {
    Ok(request.send().await?.error_for_status()?.json().await?)
}

fn text(reply: &Value, field: &str) -> Result<String, BoxError> {
    Ok(reply[field].as_str().ok_or_else(|| format!("the reply has no {field}"))?.to_owned())
}
