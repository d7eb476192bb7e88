//! A request's whole way through the gateway.
//!
//! A request passes the steps from top to bottom, and its answer comes back up through them. A step
//! that turns a request down returns a [`Refusal`](super::message::Refusal), and nothing beneath it
//! runs. A new check is a function in [`proxy`], given to `.filter` here: beneath `authenticate` if it
//! needs to know the caller, and above `FairShare` so that what it refuses takes no share. A check
//! on a body as it streams wraps that body instead, and fails it with a `Refusal`.

use std::sync::Arc;

use tower::{ServiceBuilder, service_fn};

use super::{
    Options,
    message::Stack,
    observe::{AccessLog, LogRequests, Pages},
    proxy::{
        self, AnswerRefusals, ExpectContinue, ExplainFailures, FairShare, Probes, RetryMemory,
        RewriteHeaders, SilenceTimeout, TokenEndpoint,
    },
    workspaces::SharedTable,
};

/// For `--listen`, where programs call Clear.
pub fn for_programs(
    table: &SharedTable,
    access_log: &Arc<AccessLog>,
    pages: &Arc<Pages>,
    max_calls: usize,
    options: &Options,
) -> Stack {
    // Without a config file there is one key, and so nobody to keep a share for.
    let is_shared = options.config.is_some();
    ServiceBuilder::new()
        // Boxes the whole service, so that the server need not know its type.
        .layer(Stack::layer())
        // Gives the request an id, and logs and counts it when its answer ends or the program leaves.
        .layer_fn(|inner| LogRequests::new(inner, access_log.clone()))
        // Turns each refusal from beneath into an answer in Clear's error format.
        .layer_fn(AnswerRefusals::new)
        // Answers health checks and scrapes, under `/-/`. Above every limit, or a busy gateway would
        // be restarted as dead.
        .layer_fn(|inner| Probes::new(inner, pages.clone(), table.clone()))
        // Refuses CONNECT and TRACE.
        .filter(proxy::check_method)
        // Finds the workspace and the key's name, and puts them in the extensions as `Authenticated`.
        .filter(proxy::authenticate(table.clone()))
        // Cuts a whole URL down to its path and query, so that a request cannot choose its host.
        .filter(proxy::keep_only_path)
        // Refuses a call that the key's `allow` list does not have.
        .filter(proxy::check_rights)
        // Refuses a call beyond the key's `rate`. Beneath the rights, so that a forbidden call is not counted.
        .filter(proxy::check_rate)
        // Refuses a caller that has too many requests under way. Token requests count too.
        .layer_fn(|inner| FairShare::new(inner, max_calls, is_shared))
        // Answers a token request with the program's gateway key. Everything else is for Clear.
        .layer_fn(TokenEndpoint::new)
        // Takes keys out of the request's headers and the token out of the answer's, and points Clear's
        // links at the gateway.
        .layer_fn(|inner| RewriteHeaders::new(inner, table.clone()))
        // Reads an answer from Clear no faster than the program takes it.
        .map_response(proxy::pace_download)
        // Says why Clear gave no usable answer, and whether the request may have taken effect.
        .layer_fn(ExplainFailures::new)
        // Shares out the memory in which bodies are kept for the retry after a 401.
        .layer_fn(|inner| RetryMemory::new(inner, is_shared))
        // Limits each wait for Clear. Above the next two, which hold a body back for Clear's sake:
        // that time must count as Clear's, and not as a slow program's.
        .layer_fn(|inner| {
            SilenceTimeout::new(inner, options.upstream_timeout, options.client_timeout)
        })
        // Reads a body from the program no faster than Clear takes it.
        .map_request(proxy::pace_upload)
        // Lets Clear refuse a dead token before a body that is too large to keep has been sent.
        .layer_fn(ExpectContinue::new)
        // The workspace's `clear_auth::Client`, which adds the live token and retries once on 401.
        .service(service_fn(proxy::send))
}

/// For `--monitor-listen`, where nothing is forwarded and no key is given out.
pub fn for_operators(access_log: &Arc<AccessLog>, pages: &Arc<Pages>) -> Stack {
    let pages = pages.clone();
    ServiceBuilder::new()
        .layer(Stack::layer())
        .layer_fn(|inner| LogRequests::new(inner, access_log.clone()))
        .service(service_fn(move |request| pages.clone().answer_operator(request)))
}
