//! `check`: one screen that says what works. It requests no token and writes no token record.
//!
//! A failed line does not stop the rest. The exit code is that of the first failed line. With a
//! config file, each workspace gets its own group of lines. A summary comes last.

use std::{
    collections::HashMap,
    io::{self, Write},
    time::Duration,
};

use clear_auth::{Error, TokenManager, Transport};
use futures_util::{
    FutureExt, StreamExt,
    future::{LocalBoxFuture, Shared},
    stream,
};
use http::{Request, Uri};

use crate::{
    config::{self, Credentials, Definition, Files, Owners, Selection, Stores, variables},
    failure::Failure,
    report,
};

/// Longer than the library's limit on connecting, whose error says more.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);
/// How many workspaces may wait for their store or for Clear at the same time.
const AT_ONCE: usize = 64;
const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
/// With `--strict`, the exit codes for a doubt about the settings and for Clear's refusal.
const DOUBT: u8 = 2;
const REFUSED: u8 = 3;
const NEEDS_SETTINGS: &str = "the settings must be right first";

#[derive(clap::Args)]
pub struct Options {
    /// Fail on a warning too, as before a rollout
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    selection: Selection,
}

/// A line's subject, and the exit code that the line calls for.
type Finding = (&'static str, u8);

/// The lines of one workspace.
#[derive(Default)]
struct Screen {
    text: String,
    failed: Vec<Finding>,
    warned: Vec<Finding>,
}

/// A request to one origin. Workspaces with the same origin and CA file share it, so that a large
/// file does not send Clear a request for each workspace.
type Attempt = Shared<LocalBoxFuture<'static, Result<String, Failure>>>;

/// What the checks of several workspaces have in common.
#[derive(Default)]
struct Checker<'a> {
    stores: Stores,
    owners: Owners,
    attempts: HashMap<(String, Option<&'a str>), Attempt>,
}

pub async fn run(Options { strict, selection }: &Options) -> Result<(), Failure> {
    let config = selection.load()?;
    let chosen = selection.some_of(&config.workspaces)?;
    let mut checker = Checker::default();
    if let [_] = chosen {
        checker.owners = Owners::of_secrets(&config.workspaces);
    }
    let (mut failed, mut warned) = (Vec::new(), Vec::new());
    let mut show = |screen: Screen, workspace: Option<&str>| {
        let _ = io::stdout().write_all(screen.text.as_bytes());
        let locate = |(subject, code): Finding| match workspace {
            Some(name) => (format!("{subject} of `{name}`"), code),
            None => (subject.to_owned(), code),
        };
        failed.extend(screen.failed.into_iter().map(locate));
        warned.extend(screen.warned.into_iter().map(locate));
    };
    let mut whole_file = Screen::default();
    config.warnings.iter().for_each(|warning| whole_file.warn("config", warning));
    show(whole_file, None);
    let checks = stream::iter(chosen).map(|definition| checker.check(definition));
    let mut screens = checks.buffered(AT_ONCE).zip(stream::iter(chosen));
    while let Some((screen, definition)) = screens.next().await {
        show(screen, definition.is_from_file().then_some(&definition.name));
    }

    let count =
        |number: usize, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let counts =
        [(chosen.len(), "workspace"), (failed.len(), "failure"), (warned.len(), "warning")];
    let _ = writeln!(
        io::stdout(),
        "summary: {}",
        counts.map(|(number, noun)| count(number, noun)).join(", ")
    );
    if *strict {
        // A fault that Clear or the store has reported says more than a doubt about the settings.
        warned.sort_by_key(|(_, code)| (*code != REFUSED, *code == DOUBT));
        failed.extend(warned);
    }
    let Some(&(_, code)) = failed.first() else { return Ok(()) };
    let subjects = Vec::from_iter(failed.into_iter().map(|(subject, _)| subject));
    Err(Failure { code, message: format!("the check failed: {}", subjects.join(", ")) })
}

impl<'a> Checker<'a> {
    /// Checks the settings and keys now. The future checks the store and the network.
    fn check(&mut self, definition: &'a Definition) -> impl Future<Output = Screen> + use<'a> {
        let mut screen = Screen::default();
        if definition.is_from_file() {
            screen.text = format!("workspace {}\n", definition.name);
        }
        // The exclusion keeps the token off the request that tries the network.
        let tokens = definition.manager(&mut self.stores, |builder| builder.exclude_path("/"));
        let base_url =
            tokens.clone().map(|tokens| format!("the base URL is {}", tokens.base_url()));
        screen.result("settings", base_url);
        let tokens = tokens.ok();
        if let Some(Err(failure)) =
            tokens.as_ref().map(|tokens| self.keys(definition, tokens, &mut screen))
        {
            screen.result("keys", Err(failure));
        }
        let network = tokens.clone().or_else(|| with_network_settings_only(definition));
        let attempts = network.map(|tokens| self.attempts(definition, &tokens));

        async move {
            match &tokens {
                Some(tokens) => store(definition, tokens, &mut screen).await,
                None => screen.line("skip", "store", NEEDS_SETTINGS),
            }
            screen.line("info", "proxy", &proxy());
            if attempts.is_none() {
                screen.line("skip", "Clear", NEEDS_SETTINGS);
            }
            for (subject, attempt) in attempts.into_iter().flatten() {
                screen.result(subject, attempt.await);
            }
            screen
        }
    }

    /// Applies the gateway's rules for secrets and keys. A derived key gets no line.
    fn keys(
        &mut self,
        definition: &'a Definition,
        tokens: &TokenManager,
        screen: &mut Screen,
    ) -> Result<(), Failure> {
        let mut files = Files::default();
        let mut credentials = Credentials::read(definition, &mut files)?;
        credentials.read_keys(definition, &mut files)?;
        credentials.derive_key(tokens.base_url());
        self.owners.add(definition, &credentials);
        self.owners.check(definition, &credentials)?;
        // The variables may be those of an app, which needs no key.
        if definition.is_from_file() {
            credentials.require_key(definition)?;
        }
        for keys in
            credentials.keys.chunk_by(|a, b| a.name == b.name).filter(|keys| !keys[0].is_derived)
        {
            let values = if keys.len() > 1 {
                format!(", and has {} values", keys.len())
            } else {
                String::new()
            };
            screen.line("ok", "keys", &format!("`{}` can be read{values}", keys[0].name));
        }
        for doubt in credentials.doubts(definition) {
            screen.warn("keys", &doubt);
        }
        Ok(())
    }

    /// One attempt for the base URL's origin, and another if the token URL has its own.
    fn attempts(
        &mut self,
        definition: &'a Definition,
        tokens: &TokenManager,
    ) -> Vec<(&'static str, Attempt)> {
        let base_origin = origin(tokens.base_url());
        let token_origin = definition.text("token_url").and_then(origin);
        let token_origin = token_origin.filter(|origin| Some(origin) != base_origin.as_ref());
        let mut attempt = |origin: String| {
            let entry = self.attempts.entry((origin.clone(), definition.text("ca_file")));
            entry.or_insert_with(|| reach(tokens.clone(), origin).boxed_local().shared()).clone()
        };
        let origins = [("Clear", base_origin), ("token URL", token_origin)].into_iter();
        origins.filter_map(|(subject, origin)| Some((subject, attempt(origin?)))).collect()
    }
}

impl Screen {
    fn line(&mut self, mark: &str, subject: &str, text: &str) {
        self.text += &format!("{mark:<6}{subject:<11}{text}\n");
    }

    fn warn(&mut self, subject: &'static str, text: &str) {
        self.line("warn", subject, text);
        self.warned.push((subject, DOUBT));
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

async fn store(definition: &Definition, tokens: &TokenManager, screen: &mut Screen) {
    if !definition.has_secret() {
        return screen.line("skip", "store", "a token from the portal needs none");
    }
    if !tokens.has_shared_store() {
        let setting = definition.label("token_store");
        let risk = format!("{setting} is not set, so processes would revoke each other's token");
        return screen.warn("store", &risk);
    }
    let status = match tokens.stored_status().await {
        Ok(status) => status,
        Err(error) => return screen.result("store", Err(error.into())),
    };
    let probed = tokens.probe_store().await.map_err(Into::into);
    screen
        .result("store", probed.map(|()| "it can be read, and a token could be saved".to_owned()));
    if status.updated_at().is_none() {
        let advice = "no record for this secret; beside a running app, that means another store, \
                      secret or URL than the app's";
        return screen.warn("record", advice);
    }
    let (state, left) = (status.state(), status.quota_left());
    let written = report::time(status.updated_at());
    let found = format!("found for this secret: {state}, written {written}, quota left {left}");
    screen.line("ok", "record", &found);
    if let Some(error) = status.last_error() {
        let Failure { code, message } = error.clone().into();
        screen.line("warn", "last error", &message);
        screen.warned.push(("last error", code));
    }
}

/// Lets the network be tried although some other setting is wrong.
fn with_network_settings_only(definition: &Definition) -> Option<TokenManager> {
    let mut transport = Transport::builder();
    if let Some(path) = definition.text("ca_file") {
        transport = transport.root_certificate(std::fs::read(config::expand_home(path)).ok()?);
    }
    let builder = TokenManager::builder(definition.text("base_url")?, "never sent");
    builder.transport(transport.build().ok()?).exclude_path("/").build().ok()
}

/// Any answer shows that the origin can be reached, whatever its status.
async fn reach(tokens: TokenManager, origin: String) -> Result<String, Failure> {
    let request = Request::get(format!("{origin}/")).body(String::new());
    let request = request.map_err(|error| Failure::usage(error.to_string()))?;
    let status = match tokio::time::timeout(ANSWER_LIMIT, tokens.client()?.send(request)).await {
        Ok(Ok(response)) => response.status().as_u16(),
        Ok(Err(error)) => {
            let own = error.downcast_ref::<Error>().cloned();
            return Err(own.map_or_else(|| Failure::other(error.to_string()), Into::into));
        }
        Err(_) => {
            return Err(Failure::other(format!("{origin} gave no answer within {ANSWER_LIMIT:?}")));
        }
    };
    let over = if origin.starts_with("https:") { "TLS" } else { "plain http, with no TLS" };
    Ok(format!("{origin} answers over {over} ({status} for / without a token)"))
}

fn origin(url: &str) -> Option<String> {
    let url: Uri = url.parse().ok()?;
    let authority = url.authority().filter(|authority| !authority.as_str().contains('@'))?;
    Some(format!("{}://{authority}", url.scheme()?).to_ascii_lowercase())
}

fn proxy() -> String {
    let set = |name| Some((name, variables::text(name)?));
    let Some((name, url)) = PROXY_VARIABLES.into_iter().find_map(set) else {
        return "none is set".to_owned();
    };
    // Whatever stands before the host may be a password.
    let host = url.rsplit('@').next().and_then(|host| host.parse::<Uri>().ok());
    let host = host.and_then(|host| Some(host.authority()?.to_string()));
    let host = host.as_deref().unwrap_or("no usable host");
    let except = ["NO_PROXY", "no_proxy"].into_iter().find_map(set);
    let except = except.map(|(name, hosts)| format!(", except to {name} ({hosts})"));
    format!("https goes through {name} ({host}){}", except.unwrap_or_default())
}
