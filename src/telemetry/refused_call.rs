//! What the log says of a call that got a 401.
//!
//! The worker logs what comes of the refusal, in a task of its own, so the call's span has to be carried there.

use std::sync::Arc;

use tracing::{Id, Span, dispatcher};

use crate::policy::refusal::Route;

/// Longer than any of Clear's paths.
const LONGEST_PATH: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct RefusedCall {
    route: Arc<str>,
    span: Span,
}

impl RefusedCall {
    pub fn new(Route { method, path }: Route<'_>) -> Self {
        let path = String::from_utf8_lossy(path.get(..LONGEST_PATH).unwrap_or(path));
        Self { route: format!("{method} {path}").into(), span: Span::current() }
    }

    /// Gives `event` its parent and its `route` field. A route goes in no other field, so that a subscriber
    /// can redact it.
    pub(super) fn log(call: Option<&Self>, event: impl Fn(Option<Id>, Option<&str>)) {
        let route = call.map(|call| &*call.route);
        // Only the subscriber that made the span knows its id, and the worker's may be another.
        let logged = call.and_then(|call| {
            call.span.with_subscriber(|(id, subscriber)| {
                dispatcher::with_default(subscriber, || event(Some(id.clone()), route));
            })
        });
        logged.unwrap_or_else(|| event(None, route));
    }
}
