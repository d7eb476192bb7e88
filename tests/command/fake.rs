//! `clear-auth fake`.

use serde_json::json;

use crate::{
    harness::{Server, command, json, run},
    support::servers::TOKEN_HEADER,
};

#[tokio::test]
async fn a_script_can_drive_it() {
    let fake =
        Server::start(&mut command("fake --listen 0 --secret s --lifetime never --quota 3")).await;
    assert_eq!(fake.ask("wrong").await.1["errors"][0]["error_code"], "CLI-SEC-002");
    let (first, (_, second)) = (fake.key("s").await, fake.ask("s").await);
    let token = second["access_token"].as_str().unwrap();
    assert!(second["valid_till"].is_null());
    assert_eq!(fake.ask("s").await.0, 429);

    let call = async |path, header, token| {
        json(fake.request("PATCH", path).header(header, token).body("[]").send().await.unwrap())
            .await
    };
    let summary = json!({ "method": "PATCH", "path": "/any", "body_bytes": 2 });
    assert_eq!(call("/any", TOKEN_HEADER, token).await, (200, summary));
    assert_eq!(call("/any", TOKEN_HEADER, &first).await.0, 401);
    for path in ["/api/one-integration/x", "/prefix/one-integration/x"] {
        assert_eq!(call(path, "x-clear-auth-token", token).await.0, 200);
        assert_eq!(call(path, TOKEN_HEADER, token).await.0, 401);
    }
    assert_eq!(fake.request("POST", "/-/revoke").send().await.unwrap().status(), 200);
    assert_eq!(call("/any", TOKEN_HEADER, token).await.0, 401);

    let counts = json!({ "token_requests": 4, "tokens_issued": 2, "accepted": 3, "refused": 4 });
    assert_eq!(json(fake.get("/-/counts", "").await).await.1, counts);
    fake.stop().await;
}

#[tokio::test]
async fn an_app_reaches_it_under_a_prefix_with_variables_alone() {
    let mut fake = command("fake --listen 0 --lifetime 2d");
    let (fake, store) =
        (Server::start(fake.env("CLEAR_CLIENT_SECRET", "s")).await, tempfile::tempdir().unwrap());
    let mut app = command("token --json");
    app.env("CLEAR_BASE_URL", format!("{}/middle-east/ksa", fake.url))
        .env("CLEAR_CLIENT_SECRET", "s");
    let ran = run(app.env("CLEAR_TOKEN_STORE", store.path())).await;

    let token: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    let expiry: jiff::Timestamp = token["expires_at"].as_str().unwrap().parse().unwrap();
    assert_eq!(expiry.duration_since(jiff::Timestamp::now()).as_hours(), 47);
}
