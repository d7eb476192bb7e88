//! Picks the real service or the fake.

use clear_auth::testing::FakeClear;

const VARIABLES: [&str; 3] = ["CLEAR_BASE_URL", "CLEAR_CLIENT_SECRET", "CLEAR_CLIENT_SECRET_FILE"];

/// Starts a fake Clear, unless the environment points at a real one.
pub async fn fake_unless_configured() -> std::io::Result<Option<FakeClear>> {
    if VARIABLES.iter().any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty())) {
        println!("Using the service that the CLEAR_ variables name.");
        return Ok(None);
    }
    println!("Using a fake Clear. Set CLEAR_BASE_URL and CLEAR_CLIENT_SECRET for the real one.");
    FakeClear::start().await.map(Some)
}
