//! `check`: one screen that says what works. It requests no token and writes no record.
//!
//! A failed line does not stop the rest. The exit code is that of the first one.

use std::{
    io::{self, Write},
    time::Duration,
};

use clear_auth::{Builder, Error, TokenManager, Transport};
use http::{Request, Uri};

use crate::{failure::Failure, report, variables};

/// Longer than the library's limit on connecting, whose error says more.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);
const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];

#[derive(Default)]
struct Screen {
    /// The subject and exit code of each line that failed.
    failed: Vec<(&'static str, u8)>,
}

impl Screen {
    fn line(&self, mark: &str, subject: &str, text: &str) {
        let _ = writeln!(io::stdout(), "{mark:<6}{subject:<11}{text}");
    }

    fn result(&mut self, subject: &'static str, result: Result<String, Failure>) {
        match result {
            Ok(text) => self.line("ok", subject, &text),
            Err(failure) => {
                self.line("FAIL", subject, &failure.message);
                self.failed.push((subject, failure.code));
            }
        }
    }
}

pub async fn run() -> Result<(), Failure> {
    let mut screen = Screen::default();
    let tokens = TokenManager::from_env();
    let base_url = tokens.clone().map(|it| format!("the base URL is {}", it.base_url()));
    screen.result("settings", base_url.map_err(Into::into));
    match &tokens {
        Ok(tokens) => store(tokens, &mut screen).await,
        Err(_) => screen.line("skip", "store", "the settings must be right first"),
    }
    network(&mut screen).await;

    let subjects: Vec<_> = screen.failed.iter().map(|(subject, _)| *subject).collect();
    screen.failed.first().map_or(Ok(()), |&(_, code)| {
        Err(Failure { code, message: format!("the check failed: {}", subjects.join(", ")) })
    })
}

async fn store(tokens: &TokenManager, screen: &mut Screen) {
    if matches!(variables::client_secret(), Ok(None)) {
        return screen.line("skip", "store", "a token from the portal needs none");
    }
    if !tokens.has_shared_store() {
        let risk = "CLEAR_TOKEN_STORE is not set, so processes would revoke each other's token";
        return screen.line("warn", "store", risk);
    }
    let status = match tokens.stored_status().await {
        Ok(status) => status,
        Err(error) => return screen.result("store", Err(error.into())),
    };
    screen.line("ok", "store", "it can be read; writing a record is not tried");
    if status.updated_at().is_none() {
        let advice = "no record for this secret; beside a running app, that means another store, \
                      secret or URL than the app's";
        return screen.line("warn", "record", advice);
    }
    let (state, left) = (status.state(), status.quota_left());
    let written = report::time(status.updated_at());
    let found = format!("found for this secret: {state}, written {written}, quota left {left}");
    screen.line("ok", "record", &found);
    if let Some(error) = status.last_error() {
        screen.line("warn", "last error", &error.to_string());
    }
}

async fn network(screen: &mut Screen) {
    screen.line("info", "proxy", &proxy());
    let Some(tokens) = without_token() else {
        return screen.line("skip", "Clear", "the settings must be right first");
    };
    let base_origin = tokens.base_url().parse().ok().and_then(|url| origin(&url));
    let token_origin = variables::token_url().and_then(|url| origin(&url));
    let token_origin = token_origin.filter(|it| Some(it) != base_origin.as_ref());
    for (subject, origin) in [("Clear", base_origin), ("token URL", token_origin)] {
        if let Some(origin) = origin {
            screen.result(subject, reach(&tokens, &origin).await);
        }
    }
}

/// A manager whose client goes the app's way to Clear, and puts no token on a request for `/`.
fn without_token() -> Option<TokenManager> {
    let build = |builder: Builder| builder.exclude_path("/").build().ok();
    Builder::from_env().ok().and_then(build).or_else(|| build(network_settings()?))
}

/// Only the settings that the network needs, for when one of the others is wrong.
fn network_settings() -> Option<Builder> {
    let mut transport = Transport::builder();
    if let Some(path) = variables::text("CLEAR_CA_FILE") {
        transport = transport.root_certificate(std::fs::read(path).ok()?);
    }
    let builder = TokenManager::builder(variables::text("CLEAR_BASE_URL")?, "never sent");
    Some(builder.transport(transport.build().ok()?))
}

/// Any answer shows that the way is open, whatever its status.
async fn reach(tokens: &TokenManager, origin: &str) -> Result<String, Failure> {
    let request = Request::get(format!("{origin}/")).body(String::new());
    let request = request.map_err(|error| Failure::usage(error.to_string()))?;
    let status = match tokio::time::timeout(ANSWER_LIMIT, tokens.client()?.send(request)).await {
        Ok(Ok(response)) => response.status().as_u16(),
        Ok(Err(error)) => {
            let own = error.downcast_ref::<Error>().cloned();
            return Err(own.map_or_else(|| Failure::other(report::chain(&*error)), Into::into));
        }
        Err(_) => {
            return Err(Failure::other(format!("{origin} gave no answer within {ANSWER_LIMIT:?}")));
        }
    };
    let over = if origin.starts_with("https:") { "TLS" } else { "plain http, with no TLS" };
    Ok(format!("{origin} answers over {over} ({status} for / without a token)"))
}

fn origin(url: &Uri) -> Option<String> {
    let authority = url.authority().filter(|it| !it.as_str().contains('@'))?;
    Some(format!("{}://{authority}", url.scheme()?).to_ascii_lowercase())
}

fn proxy() -> String {
    let set = |name| Some((name, variables::text(name)?));
    let Some((name, url)) = PROXY_VARIABLES.into_iter().find_map(set) else {
        return "none is set".to_owned();
    };
    // Whatever stands before the host may be a password.
    let host = url.rsplit('@').next().and_then(|it| it.parse::<Uri>().ok());
    let host = host.and_then(|it| Some(it.authority()?.to_string()));
    let host = host.as_deref().unwrap_or("no usable host");
    let except = ["NO_PROXY", "no_proxy"].into_iter().find_map(set);
    let except = except.map(|(name, hosts)| format!(", except to {name} ({hosts})"));
    format!("https goes through {name} ({host}){}", except.unwrap_or_default())
}
