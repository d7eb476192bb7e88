//! The variables that the command reads for itself, beside those that the library reads for it.

use clear_auth::{Error, Secret};
use http::Uri;

/// `None` where a token from the portal stands in for it.
pub fn client_secret() -> Result<Option<Secret>, Error> {
    Secret::from_env("CLEAR_CLIENT_SECRET")
}

pub fn token_url() -> Option<Uri> {
    text("CLEAR_TOKEN_URL")?.parse().ok()
}

/// A variable without its padding and quotes. An empty one counts as unset.
pub fn text(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    let value = value.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\"'".contains(it));
    (!value.is_empty()).then(|| value.to_owned())
}
