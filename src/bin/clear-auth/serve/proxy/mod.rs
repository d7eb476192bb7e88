//! The steps between a program and Clear, one to a file. [`stack`](super::stack) puts them in order.

mod answer_refusals;
mod authenticate;
mod client;
mod expect_continue;
mod explain_failures;
mod fair_share;
mod headers;
mod pace_bodies;
mod probes;
mod rate;
mod request_line;
mod retry_memory;
mod rights;
mod silence_timeout;
mod token_endpoint;

pub use self::{
    answer_refusals::AnswerRefusals,
    authenticate::authenticate,
    client::send,
    expect_continue::ExpectContinue,
    explain_failures::ExplainFailures,
    fair_share::FairShare,
    headers::RewriteHeaders,
    pace_bodies::{pace_download, pace_upload},
    probes::Probes,
    rate::check_rate,
    request_line::{check_method, keep_only_path},
    retry_memory::RetryMemory,
    rights::check_rights,
    silence_timeout::SilenceTimeout,
    token_endpoint::TokenEndpoint,
};
