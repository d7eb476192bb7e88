//! What became of a request, for the log and the metrics.

/// In the extensions of a response. One that has none was forwarded, with nothing to note.
#[derive(Clone)]
pub struct Verdict {
    pub outcome: Outcome,
    /// The reason for a failure.
    pub note: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Forwarded,
    KeyIssued,
    Monitoring,
    Unauthorized,
    Rejected,
    NoToken,
    UpstreamFailed,
    /// Clear began its answer, which then stalled or broke off.
    ReplyFailed,
    Abandoned,
}

impl Outcome {
    /// In the order of the variants.
    pub const NAMES: [&str; 9] = [
        "forwarded",
        "key_issued",
        "monitoring",
        "unauthorized",
        "rejected",
        "no_token",
        "upstream_failed",
        "reply_failed",
        "abandoned",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}
