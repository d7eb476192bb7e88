//! [`FakeClear`], the handle through which a test starts and controls the fake.
//!
//! The handle shares a [`State`] with the task that runs the [`server`].

use std::{
    fmt, io,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, Request, Response};
use tokio::{net::TcpListener, task::JoinHandle};

use super::{
    Fault,
    issuer::{Account, Issuer, random_secret},
    server::{self, CallersSecret, Route, State},
};
use crate::{Builder, Quota, TokenManager, util::sync::lock};

/// An HTTP server on loopback that behaves as Clear is documented to.
///
/// Each new token revokes the last, and the quota is enforced. Every other path needs the current
/// token. `GET /integration/v1/config/get` is built in. Each fake has its own port and secret, and
/// stops when it is dropped.
pub struct FakeClear {
    url: String,
    secret: String,
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

/// What a [`FakeClear`] has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Requests to the token endpoint, whatever came of them.
    pub token_requests: u64,
    /// Tokens made, whether or not they arrived.
    pub tokens_issued: u64,
    /// Other requests that had the current token.
    pub accepted: u64,
    /// Other requests that did not, and got 401.
    pub refused: u64,
}

impl FakeClear {
    /// Starts a fake on this runtime, with one-hour tokens and the default quota.
    ///
    /// # Errors
    ///
    /// If it cannot listen on a loopback port.
    pub async fn start() -> io::Result<Self> {
        Self::listen((Ipv4Addr::LOCALHOST, 0).into(), State::new(Issuer::new(random_secret())))
            .await
    }

    /// Starts a fake for tests in another process, which cannot add routes or call its methods. This
    /// is what `clear-auth fake` runs.
    ///
    /// It serves the token endpoint under any path prefix, and answers 200 on any other path that
    /// has the token. `POST /-/revoke` revokes the token, and `GET /-/counts` gives the [`Counts`]
    /// as JSON. Those two need no token.
    ///
    /// # Errors
    ///
    /// If it cannot listen on `address`.
    pub async fn standalone(address: SocketAddr, secret: impl Into<String>) -> io::Result<Self> {
        let mut state = State::new(Issuer::new(secret.into()));
        state.standalone = true;
        Self::listen(address, state).await
    }

    async fn listen(address: SocketAddr, state: State) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let secret = state.issuer.accounts[0].secret.clone();
        let state = Arc::new(Mutex::new(state));
        let fake = Self {
            url: format!("http://{}", listener.local_addr()?),
            secret,
            server: tokio::spawn(server::serve(listener, state.clone())),
            state,
        };
        fake.route(Method::GET, "/integration/v1/config/get", |_| {
            Response::new(r#"{"userEmail":"user@example.com","active":true}"#)
        });
        Ok(fake)
    }

    /// The fake's base URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The client secret that the fake started with.
    pub fn secret(&self) -> &str {
        &self.secret
    }

    /// Accepts another client secret, which has a token and a quota of its own.
    pub fn add_secret(&self, secret: impl Into<String>) {
        lock(&self.state).issuer.accounts.push(Account::new(secret.into()));
    }

    /// In a [route](Self::route)'s handler, the secret whose token the request has.
    pub fn secret_of<B>(request: &Request<B>) -> Option<&str> {
        request.extensions().get().map(|CallersSecret(secret)| secret.as_str())
    }

    /// A builder with this fake's URL, secret and quota.
    pub fn builder(&self) -> Builder {
        TokenManager::builder(self.url(), self.secret()).quota(lock(&self.state).issuer.quota)
    }

    /// Adds a route that needs the token. A `path` that ends in `*` is a prefix. Later routes win.
    pub fn route<B: Into<Bytes>>(
        &self,
        method: Method,
        path: impl Into<String>,
        handler: impl Fn(Request<Bytes>) -> Response<B> + Send + Sync + 'static,
    ) {
        lock(&self.state).routes.push(Route {
            method,
            path: path.into(),
            handler: Arc::new(move |request| handler(request).map(Into::into)),
        });
    }

    /// Sets how long new tokens last, or that they never expire. As at Clear, an expiry is a whole
    /// second, so up to a second is lost.
    pub fn set_lifetime(&self, lifetime: Option<Duration>) {
        lock(&self.state).issuer.lifetime = lifetime;
    }

    /// Sets the quota, past which token requests get 429.
    pub fn set_quota(&self, quota: Quota) {
        lock(&self.state).issuer.quota = quota;
    }

    /// Makes every token request fail with `fault`, until it is set to `None`.
    pub fn set_fault(&self, fault: Option<Fault>) {
        lock(&self.state).issuer.fault = fault;
    }

    /// Makes the next token request fail with `fault`. Several calls apply to successive requests.
    pub fn fail_next(&self, fault: Fault) {
        lock(&self.state).issuer.queued.push_back(fault);
    }

    /// Makes the next business call that has a current token fail with `fault`. Several calls apply to
    /// successive requests.
    ///
    /// With [`Fault::Stall`] and [`Fault::LostReply`] the route's handler runs, as when Clear files an
    /// invoice and the caller never hears of it. With any other fault it does not.
    pub fn fail_next_call(&self, fault: Fault) {
        lock(&self.state).call_faults.push_back(fault);
    }

    /// Revokes every secret's current token, as the portal's button would.
    ///
    /// After a few revocations a manager limits its rate of token requests. A test that revokes
    /// often should first [raise the quota](Self::set_quota).
    pub fn revoke(&self) {
        lock(&self.state).issuer.revoke();
    }

    /// The token that the fake would accept now for its [first secret](Self::secret).
    pub fn token(&self) -> Option<String> {
        lock(&self.state).issuer.accounts[0].live_token().map(str::to_owned)
    }

    /// What the fake has seen so far.
    pub fn counts(&self) -> Counts {
        lock(&self.state).counts
    }
}

impl Drop for FakeClear {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl fmt::Debug for FakeClear {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FakeClear").field("url", &self.url).finish_non_exhaustive()
    }
}
