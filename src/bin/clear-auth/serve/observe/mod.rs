//! What the gateway tells its operator: the log, the metrics, and the paths under `/-/`.

mod access_line;
mod access_log;
pub mod events;
mod log_requests;
mod log_writer;
mod metric_names;
mod pages;
mod readiness;
mod recorder;
mod redact;
mod reports;

pub use self::{
    access_log::AccessLog,
    log_requests::LogRequests,
    log_writer::LogWriter,
    metric_names::CONNECTIONS,
    pages::{Audience, Page, Pages},
    recorder::Recorder,
};
