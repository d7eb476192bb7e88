//! What to do when the client beneath us followed a redirect, and was then refused.
//!
//! The request that we sent was answered, and may have taken effect, so it is never sent again. Only
//! the last hop is retried, and only if its method is known. Otherwise the token is renewed and the
//! caller gets the refusal.
//!
//! A response shows at most its final URL, which hides a change of method and a redirect to the same
//! URL. This crate's redirect policies see both. They run while our future polls the client's, so they
//! leave a [`Hop`] in a thread-local, and a [`Trail`] collects it. A request extension would do the
//! same, at the cost of an allocation for every request.

#![cfg_attr(
    not(any(feature = "reqwest", feature = "tower-http")),
    allow(dead_code, reason = "only those features can see a redirect")
)]

use std::cell::Cell;

use http::{HeaderMap, Method, StatusCode, Uri, header};

use crate::{
    api::scope::Scope,
    error::{Error, ErrorKind},
    policy::refusal::Route,
    util::origin::Origin,
};

thread_local! {
    /// The last hop of the request that this thread is polling.
    static CURRENT: Cell<Option<Box<Hop>>> = const { Cell::new(None) };
}

/// The redirects that one try has followed.
#[derive(Default)]
pub(crate) struct Trail(Option<Box<Hop>>);

/// The request that a chain of redirects ended in.
pub(crate) struct Hop {
    pub uri: Uri,
    method: Change,
}

/// What the chain did to the method. Of two redirects, the later variant prevails.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    Kept,
    PostToGet,
    ToGet,
    Unknown,
}

impl Trail {
    /// For a redirect policy, which is about to follow `status` to `uri`.
    pub fn report(status: StatusCode, uri: Uri) {
        let change = match status {
            StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => Change::Kept,
            StatusCode::SEE_OTHER => Change::ToGet,
            _ => Change::PostToGet,
        };
        let method = swap(None).map_or(change, |earlier| earlier.method.max(change));
        swap(Some(Box::new(Hop { uri, method })));
    }

    /// Collects what policies report while `poll` runs.
    #[inline(always)]
    pub fn watch<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        if cfg!(not(any(feature = "reqwest", feature = "tower-http"))) {
            return poll();
        }
        let outer = swap(self.0.take());
        let polled = poll();
        self.0 = swap(outer);
        polled
    }

    /// For a response that shows another URL than the one that was asked for.
    #[cold]
    pub fn ended_at(&mut self, uri: Uri) {
        if self.last().is_none_or(|hop| hop.uri != uri) {
            self.0 = Some(Box::new(Hop { uri, method: Change::Unknown }));
        }
    }

    #[inline]
    pub fn last(&self) -> Option<&Hop> {
        self.0.as_deref()
    }

    /// The route whose answer this is. `None` if its status says nothing of the token, because the
    /// redirect left Clear or led to a path that does not read the header that it was sent in.
    #[inline]
    pub fn route<'a>(
        &'a self,
        scope: &Scope,
        first: &'a Method,
        path: &'a [u8],
    ) -> Option<Route<'a>> {
        let (method, path) = match self.last() {
            Some(hop) if !hop.reads_the_token(scope, path) => return None,
            Some(hop) => (hop.method(first).unwrap_or(first), hop.uri.path().as_bytes()),
            None => (first, path),
        };
        Some(Route { method, path })
    }

    /// Why a refusal is passed on. After a redirect it must not invite the caller to send again.
    pub fn reason(&self, obstacle: Error) -> Error {
        match self.last() {
            Some(_) if obstacle.kind() != ErrorKind::Redirected => not_retried(obstacle),
            _ => obstacle,
        }
    }
}

impl Hop {
    /// Turns the first request's method and headers into this hop's. Says whether it has the body too.
    pub fn rewrite(
        &self,
        first: &Uri,
        method: &mut Method,
        headers: &mut HeaderMap,
    ) -> Result<bool, Error> {
        // Which headers a policy took along to another origin is as unknown as the method.
        let last = self.method(method).filter(|_| Origin::of(first) == Origin::of(&self.uri));
        let last = last.cloned().ok_or_else(|| {
            not_retried("only a policy from `clear_auth::redirect` tells how to repeat it")
        })?;
        if last == *method {
            return Ok(true);
        }
        *method = last;
        use header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING] {
            headers.remove(name);
        }
        Ok(false)
    }

    #[cold]
    fn reads_the_token(&self, scope: &Scope, first_path: &[u8]) -> bool {
        let sent_in = scope.header(&String::from_utf8_lossy(first_path));
        scope.covers_uri(&self.uri) && scope.header(self.uri.path()) == sent_in
    }

    fn method<'a>(&self, first: &'a Method) -> Option<&'a Method> {
        match self.method {
            _ if matches!(*first, Method::GET | Method::HEAD) => Some(first),
            Change::PostToGet if first == Method::POST => Some(&Method::GET),
            Change::Kept | Change::PostToGet => Some(first),
            Change::ToGet => Some(&Method::GET),
            Change::Unknown => None,
        }
    }
}

pub(super) fn not_retried(why: impl std::fmt::Display) -> Error {
    let message = format!(
        "the request was answered with a redirect, so it may have taken effect and was not sent \
         again; the request that followed was refused, and not retried: {why}"
    );
    Error::new(ErrorKind::Redirected, message)
}

#[inline(always)]
fn swap(hop: Option<Box<Hop>>) -> Option<Box<Hop>> {
    CURRENT.try_with(|current| current.replace(hop)).unwrap_or_default()
}
