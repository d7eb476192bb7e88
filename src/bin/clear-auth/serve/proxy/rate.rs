//! Holds a key to its `rate`, so that one program cannot use up its workspace's rate limit at Clear.

use super::authenticate::Authenticated;
use crate::serve::message::{Refusal, Request};

pub fn check_rate(request: Request) -> Result<Request, Refusal> {
    let caller = Authenticated::of(&request);
    // The gateway answers a token request itself, and some programs make one before every call.
    if !caller.is_token_request {
        caller.rights.count_call().map_err(Refusal::OverRate)?;
    }
    Ok(request)
}
