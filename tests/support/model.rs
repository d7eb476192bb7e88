//! A model of Clear on Tokio's paused clock. It shares no code with the crate.

use std::{
    collections::VecDeque,
    future::pending,
    io,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use clear_auth::{Builder, ClearAuthLayer, Secret, TokenManager, Transport, store::MemoryStore};
use http::{Request, Response, StatusCode};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, Service, service_fn};

use super::{DAY, HOUR, ms};

pub const BASE_URL: &str = "https://clear.test";
pub const SECRET: &str = "s3cr3t/of+the@model==";
/// Each way.
pub const LATENCY: Duration = Duration::from_millis(20);

pub fn midnight() -> SystemTime {
    UNIX_EPOCH + DAY * 20_000
}

/// The most of these sorted times that any stretch of this length holds.
pub fn peak(times: &[SystemTime], window: Duration) -> usize {
    let from = |first: usize| times.partition_point(|time| *time < times[first] + window) - first;
    (0..times.len()).map(from).max().unwrap_or(0)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Unreachable,
    ServerError,
    Html,
    Denied(&'static str),
    OverQuota,
    RetryAfter(Duration),
    RetryAt(SystemTime),
    /// A 503 with `Retry-After`.
    Unavailable(Duration),
    /// A reply with this status and body, from a gateway whose clock is a day ahead.
    Gateway(u16, &'static str),
    // Each of these issues a token that never arrives.
    Hang,
    Lost,
    Torn,
    Empty,
    Oversized,
}

#[derive(Clone)]
pub struct Model(Arc<Mutex<State>>);

pub struct State {
    pub secret: String,
    pub lifetime: Option<Duration>,
    /// Stands in for whatever the lifetime would give.
    pub valid_till: Option<String>,
    pub sends_date: bool,
    pub date_ahead: Duration,
    pub reply_delay: Duration,
    pub fault: Option<Fault>,
    pub next_faults: VecDeque<Fault>,
    pub refuses_everything: bool,
    /// Paths that start with this refuse every token.
    pub withdrawn_route: Option<&'static str>,
    pub refusal: StatusCode,
    /// Time that has passed for Clear, but not for Tokio's clock.
    pub suspended: Duration,
    /// When each token request arrived.
    pub requests: Vec<SystemTime>,
    pub last_429: Option<SystemTime>,
    pub calls_refused: u64,
    pub expired_tokens_seen: u64,
    /// When a token request revoked a token that was in use and was not due for a refresh.
    pub good_tokens_replaced: Vec<Instant>,
    token: Option<(String, Option<SystemTime>)>,
    token_is_in_use: bool,
    issued: u64,
    start: Instant,
}

impl Model {
    /// Starts at midnight UTC, with one-hour tokens.
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            secret: SECRET.into(),
            lifetime: Some(HOUR),
            valid_till: None,
            sends_date: true,
            date_ahead: Duration::ZERO,
            reply_delay: LATENCY,
            fault: None,
            next_faults: VecDeque::new(),
            refuses_everything: false,
            withdrawn_route: None,
            refusal: StatusCode::UNAUTHORIZED,
            suspended: Duration::ZERO,
            requests: Vec::new(),
            last_429: None,
            calls_refused: 0,
            expired_tokens_seen: 0,
            good_tokens_replaced: Vec::new(),
            token: None,
            token_is_in_use: false,
            issued: 0,
            start: Instant::now(),
        })))
    }

    pub fn lasting(lifetime: Option<Duration>) -> Self {
        let model = Self::new();
        model.state().lifetime = lifetime;
        model
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn now(&self) -> SystemTime {
        self.state().now()
    }

    pub fn requests(&self) -> usize {
        self.state().requests.len()
    }

    /// The time from each token request to the next.
    pub fn gaps(&self) -> Vec<Duration> {
        self.state()
            .requests
            .windows(2)
            .map(|pair| pair[1].duration_since(pair[0]).unwrap())
            .collect()
    }

    /// The most token requests in any stretch of this length.
    pub fn peak(&self, window: Duration) -> usize {
        peak(&self.state().requests, window)
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.state().fault = fault;
    }

    /// Gives a token to someone else, which revokes ours.
    pub fn revoke(&self) -> String {
        self.state().issue().0
    }

    /// A manager of its own, on a right clock.
    pub fn builder(&self) -> Builder {
        self.builder_with(SECRET)
    }

    pub fn builder_with(&self, secret: impl Into<Secret>) -> Builder {
        let (clock, model) = (self.clone(), self.clone());
        let endpoint = service_fn(move |request| model.clone().token_endpoint(request));
        TokenManager::builder(BASE_URL, secret)
            .store(MemoryStore::isolated())
            .transport(Transport::from_service(endpoint))
            .wall_clock(move || clock.now())
    }

    pub fn manager(&self) -> TokenManager {
        self.builder().build().unwrap()
    }

    /// One business call through the layer. Paths under `/bad` refuse every token, and those under
    /// `/open` check none.
    pub async fn call(&self, tokens: &TokenManager, path: &str) -> Result<Response<()>, BoxError> {
        let api = service_fn(|request: Request<()>| async move {
            let token = request.headers()["x-cleartax-auth-token"].to_str()?;
            self.state().note_departure(token);
            sleep(LATENCY).await;
            let status = self.state().judge(token, request.uri().path());
            sleep(LATENCY).await;
            Ok::<_, BoxError>(Response::builder().status(status).body(())?)
        });
        let request = Request::get(path).body(())?;
        let response = ClearAuthLayer::new(tokens.clone()).layer(api).call(request);
        response.await
    }

    pub async fn succeeds(&self, tokens: &TokenManager) -> bool {
        self.call(tokens, "/invoice/1").await.is_ok_and(|response| response.status() == 200)
    }

    /// Calls at this interval until one succeeds, and says how long that took.
    pub async fn recovery(&self, tokens: &TokenManager, interval: Duration) -> Duration {
        let start = Instant::now();
        while !self.succeeds(tokens).await {
            assert!(start.elapsed() < DAY * 2, "it never recovered: {:?}", tokens.status());
            sleep(interval).await;
        }
        start.elapsed()
    }

    pub async fn token_endpoint(
        self,
        request: Request<String>,
    ) -> Result<Response<String>, BoxError> {
        self.token_endpoint_with(None, request).await
    }

    /// The endpoint as a replica with a fault of its own meets it.
    pub async fn token_endpoint_with(
        self,
        own_fault: Option<Fault>,
        request: Request<String>,
    ) -> Result<Response<String>, BoxError> {
        let fault = own_fault.or_else(|| {
            let mut state = self.state();
            state.next_faults.pop_front().or(state.fault)
        });
        if fault == Some(Fault::Unreachable) {
            sleep(ms(1)).await;
            return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
        }
        sleep(LATENCY).await;
        let response = self.state().answer(&request, fault);
        let delay = self.state().reply_delay;
        sleep(delay).await;
        match fault {
            Some(Fault::Hang) => pending().await,
            Some(Fault::Lost) => Err(io::Error::from(io::ErrorKind::ConnectionReset).into()),
            _ => Ok(response),
        }
    }
}

impl State {
    fn now(&self) -> SystemTime {
        midnight() + self.start.elapsed() + self.suspended
    }

    fn issue(&mut self) -> (String, Option<SystemTime>) {
        self.issued += 1;
        self.token_is_in_use = false;
        let whole_seconds = self.now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let expiry = self
            .lifetime
            .map(|lifetime| UNIX_EPOCH + Duration::from_secs(whole_seconds) + lifetime);
        self.token.insert((format!("token-{}", self.issued), expiry)).clone()
    }

    fn note_departure(&mut self, token: &str) {
        if let Some((current, Some(expiry))) = &self.token {
            self.expired_tokens_seen += u64::from(current == token && *expiry <= self.now());
        }
    }

    /// The status of a business call that arrives now.
    pub fn judge(&mut self, token: &str, path: &str) -> StatusCode {
        let alive = self.token.as_ref().is_some_and(|(current, expiry)| {
            current == token && expiry.is_none_or(|time| self.now() < time)
        });
        self.token_is_in_use |= alive;
        let is_bad = path.starts_with("/bad")
            || self.withdrawn_route.is_some_and(|route| path.starts_with(route));
        if path.starts_with("/open") || (alive && !self.refuses_everything && !is_bad) {
            return StatusCode::OK;
        }
        self.calls_refused += 1;
        self.refusal
    }

    fn answer(&mut self, request: &Request<String>, fault: Option<Fault>) -> Response<String> {
        self.requests.push(self.now());
        let known = request.headers()["x-clear-client-secret"] == self.secret;
        let fault = if known { fault } else { Some(Fault::Denied("CLI-SEC-002")) };
        let errors =
            |code| json!({"errors": [{"error_code": code, "error_id": "id-7"}]}).to_string();

        let mut response = Response::builder();
        if self.sends_date {
            let ahead =
                if matches!(fault, Some(Fault::Gateway(..))) { DAY } else { self.date_ahead };
            response = response.header("date", httpdate::fmt_http_date(self.now() + ahead));
        }
        let (status, body) = match fault {
            Some(Fault::ServerError) => (500, errors("E-500")),
            Some(Fault::Html) => (200, "<html>Sign in to the guest network</html>".into()),
            Some(Fault::Denied(code)) => (401, errors(code)),
            Some(Fault::OverQuota) => (429, String::new()),
            Some(Fault::RetryAfter(delay)) => {
                response = response.header("retry-after", delay.as_secs());
                (429, String::new())
            }
            Some(Fault::RetryAt(time)) => {
                response = response.header("retry-after", httpdate::fmt_http_date(time));
                (429, String::new())
            }
            Some(Fault::Unavailable(delay)) => {
                response = response.header("retry-after", delay.as_secs());
                (503, String::new())
            }
            Some(Fault::Gateway(status, body)) => (status, body.into()),
            _ => (200, self.grant(fault)),
        };
        if status == 429 {
            self.last_429 = Some(self.now());
        }
        response.status(status).body(body).unwrap()
    }

    fn grant(&mut self, fault: Option<Fault>) -> String {
        // The crate refreshes a token at most five minutes before it expires.
        let expiry = self.token.as_ref().and_then(|(_, expiry)| *expiry);
        let is_due = expiry.is_some_and(|time| time <= self.now() + Duration::from_secs(302));
        if self.token_is_in_use && !is_due {
            self.good_tokens_replaced.push(Instant::now());
        }
        let (token, expiry) = self.issue();
        let expiry = expiry.map(|time| jiff::Timestamp::try_from(time).unwrap().to_string());
        let valid_till = self.valid_till.clone().or(expiry);
        let body = json!({"access_token": token, "valid_till": valid_till}).to_string();
        match fault {
            Some(Fault::Torn) => body[..20].to_owned(),
            Some(Fault::Empty) => String::new(),
            Some(Fault::Oversized) => " ".repeat(70_000) + &body,
            _ => body,
        }
    }
}
