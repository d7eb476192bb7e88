//! Tracks the redirects that the inner service follows, so that the right request is retried.
//!
//! Suppose a POST files an invoice and is answered with a 303, the inner service follows that with a
//! GET, and the token is revoked in between. All that the layer sees is a POST and a 401. Sending the
//! POST again would file the invoice twice. So once a redirect has been seen, only the last hop is
//! retried, and only if its method is known. Otherwise the token is renewed and the caller gets the
//! 401.
//!
//! There are two ways to see a redirect:
//!
//! - This crate's redirect policies report each hop, with its status. That gives the method too.
//! - reqwest and tower-http put the final URL in the response. That does not give the method, and
//!   hides a redirect that ends on the URL where it began.
//!
//! A redirect that shows in neither way cannot be told from a plain 401, and the original request is
//! sent again.
//!
//! A policy has no reference to the request that it is redirecting. But it runs while our future is
//! polling the inner service's, on the same thread. So the policy leaves its report in a thread-local,
//! and [`RedirectChain::record`] collects the report when the poll returns. Passing a handle in the
//! request's extensions would cost an allocation for every request.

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

/// The redirects that one try has followed, if any. Only the last hop needs to be kept.
#[derive(Default)]
pub(crate) struct RedirectChain(Option<Box<Hop>>);

/// The request that a chain of redirects ended in.
pub(crate) struct Hop {
    pub uri: Uri,
    /// The combined effect of all the redirects on the method.
    method: MethodChange,
}

/// What a redirect does to the method. The variants are ordered so that the combined effect of two
/// redirects is the greater of the two.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum MethodChange {
    /// 307 and 308.
    Kept,
    /// 301 and 302.
    PostToGet,
    /// 303.
    ToGet,
    /// The status was not seen.
    Unknown,
}

impl RedirectChain {
    /// Called by a redirect policy that is about to follow `status` to `uri`.
    pub fn report(status: StatusCode, uri: Uri) {
        let change = match status {
            StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => MethodChange::Kept,
            StatusCode::SEE_OTHER => MethodChange::ToGet,
            _ => MethodChange::PostToGet,
        };
        let method = replace_current(None).map_or(change, |earlier| earlier.method.max(change));
        replace_current(Some(Box::new(Hop { uri, method })));
    }

    /// Runs `poll`, and adds to this chain the redirects that policies report meanwhile.
    #[inline]
    pub fn record<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        if cfg!(not(any(feature = "reqwest", feature = "tower-http"))) {
            return poll();
        }
        // A thread polls many requests, and one call may be nested in another. So the thread-local
        // holds this request's chain only during the poll, and then gets its old value back.
        let outer = replace_current(self.0.take());
        let polled = poll();
        self.0 = replace_current(outer);
        polled
    }

    /// Notes that the response came from `uri`, which is not the URI that was requested. If a policy
    /// has reported that hop already, its report is kept, because it includes the method.
    #[cold]
    pub fn ended_at(&mut self, uri: Uri) {
        if self.last().is_none_or(|hop| hop.uri != uri) {
            self.0 = Some(Box::new(Hop { uri, method: MethodChange::Unknown }));
        }
    }

    #[inline]
    pub fn last(&self) -> Option<&Hop> {
        self.0.as_deref()
    }

    /// Returns the route that produced the response, given the original method and path.
    ///
    /// `None` if the response says nothing about the token: the redirects left Clear, or led to a
    /// path that expects the token in another header or not at all.
    #[inline]
    pub fn final_route<'a>(
        &'a self,
        scope: &Scope,
        first_method: &'a Method,
        first_path: &'a [u8],
    ) -> Option<Route<'a>> {
        let (method, path) = match self.last() {
            Some(hop) if !hop.reads_the_token(scope, first_path) => return None,
            Some(hop) => {
                (hop.method(first_method).unwrap_or(first_method), hop.uri.path().as_bytes())
            }
            None => (first_method, first_path),
        };
        Some(Route { method, path })
    }

    /// Returns the reason to attach to a 401 that `error` kept from being retried.
    ///
    /// Many errors are transient, which invites the caller to send the request again. After a
    /// redirect that could repeat a request that took effect, so the reason becomes `Redirected`.
    pub fn explain(&self, error: Error) -> Error {
        match self.last() {
            Some(_) if error.kind() != ErrorKind::Redirected => not_retried(error),
            _ => error,
        }
    }
}

impl Hop {
    /// Changes the original request's method and headers into this hop's, and returns whether the
    /// hop kept the body.
    pub fn apply(
        &self,
        first_uri: &Uri,
        method: &mut Method,
        headers: &mut HeaderMap,
    ) -> Result<bool, Error> {
        // A hop to another origin cannot be rebuilt either, because we do not know which headers
        // the policy removed on the way.
        let last = self.method(method).filter(|_| Origin::of(first_uri) == Origin::of(&self.uri));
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

    /// Whether this hop's target looks for the token in the header that it was sent in.
    #[cold]
    fn reads_the_token(&self, scope: &Scope, first_path: &[u8]) -> bool {
        let sent_in = scope.header(&String::from_utf8_lossy(first_path));
        scope.covers_uri(&self.uri) && scope.header(self.uri.path()) == sent_in
    }

    /// This hop's method, given the original one. `None` if it cannot be known.
    fn method<'a>(&self, first_method: &'a Method) -> Option<&'a Method> {
        match self.method {
            _ if matches!(*first_method, Method::GET | Method::HEAD) => Some(first_method),
            MethodChange::PostToGet if first_method == Method::POST => Some(&Method::GET),
            MethodChange::Kept | MethodChange::PostToGet => Some(first_method),
            MethodChange::ToGet => Some(&Method::GET),
            MethodChange::Unknown => None,
        }
    }
}

/// The reason for a 401 that came after a redirect and was not retried.
pub(super) fn not_retried(why: impl std::fmt::Display) -> Error {
    let message = format!(
        "the request was answered with a redirect, so it may have taken effect and was not sent \
         again; the request that followed was refused, and not retried: {why}"
    );
    Error::new(ErrorKind::Redirected, message)
}

#[inline]
fn replace_current(hop: Option<Box<Hop>>) -> Option<Box<Hop>> {
    CURRENT.try_with(|current| current.replace(hop)).unwrap_or_default()
}
