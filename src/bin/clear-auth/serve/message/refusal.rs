//! The error with which any step of the stack turns a request down.

use std::{fmt, time::Duration};

use clear_auth::Error;

/// `proxy::AnswerRefusals` gives each its status, code and headers. The `Display` text is the
/// answer's `error_message`, and the note in the log.
#[derive(Clone, Debug)]
pub enum Refusal {
    SecretMissing,
    SecretRejected,
    NoKey,
    /// The key is right, but its workspace could not be loaded, for this reason.
    NotLoaded(String),
    /// The key's `allow` list does not have this call.
    Forbidden,
    /// The key's `rate` allows its next call after this long.
    OverRate(Duration),
    /// CONNECT, which a program sends when the gateway is named in `HTTPS_PROXY`.
    Tunnel,
    Trace,
    TokenRequestNotGet,
    NotAPath,
    BrokenBody,
    SlowBody,
    /// The caller has its share of the calls under way, or the gateway is full.
    TooManyCalls,
    /// Clear refused the token, and the caller had too many other uploads for this one to be kept.
    NoRoomForRetry,
    /// A call could not be given a token.
    NoToken(Error),
    /// A program asked for a token, and the gateway has none to stand behind its key.
    NoTokenToIssue(Error),
    Unreachable(String, Sent),
    TimedOut(String, Sent),
}

/// Whether a request that got no answer may have taken effect at Clear.
#[derive(Clone, Copy, Debug)]
pub enum Sent {
    No,
    Maybe,
}

impl Sent {
    pub fn name(self) -> &'static str {
        match self {
            Self::No => "no",
            Self::Maybe => "maybe",
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SecretMissing => "the client secret's header is missing or empty",
            Self::SecretRejected => "the client secret is not the one that this gateway has",
            Self::NoKey => {
                "the gateway key is missing or wrong; this gateway's token endpoint gives it"
            }
            Self::NotLoaded(problem) => {
                return write!(f, "the gateway could not load this workspace: {problem}");
            }
            Self::Forbidden => {
                "this key's `allow` list does not have this call, or the request has a path or a \
                 header that could be read as another call"
            }
            Self::OverRate(_) => "this key has made more calls than its `rate` allows",
            Self::Tunnel => {
                "the gateway does not allow CONNECT, so it cannot be a program's HTTPS_PROXY; make \
                 it the base URL, or see docs/gateway/moving.md if Clear's host is hard-coded"
            }
            Self::Trace | Self::TokenRequestNotGet => "the gateway does not allow this method here",
            Self::NotAPath => "the request's target is not a path",
            Self::BrokenBody => "the request's body is malformed or ended early",
            Self::SlowBody => "the request's body stalled",
            Self::TooManyCalls => {
                "the gateway has too many connections with a request under way for this key to \
                 get another"
            }
            Self::NoRoomForRetry => {
                "Clear refused the token, and this key had too many uploads under way for the \
                 gateway to keep this one for a retry; it has had no effect, so send it again"
            }
            Self::NoToken(fault) | Self::NoTokenToIssue(fault) => {
                return write!(f, "the gateway has no token for Clear: {fault}");
            }
            Self::Unreachable(cause, _) | Self::TimedOut(cause, _) => cause,
        })
    }
}

impl std::error::Error for Refusal {}
