//! Base URLs that Clear's own documentation gives.
//!
//! For other regions, pass the URL that Clear gave you.

/// India, sandbox.
pub const INDIA_SANDBOX: &str = "https://api-sandbox.clear.in";

/// India, production.
pub const INDIA_PRODUCTION: &str = "https://api.clear.in";

/// Malaysia, sandbox.
pub const MALAYSIA_SANDBOX: &str = "https://api-sandbox.my.cleartax.com";

/// Belgium. Clear does not say which environment this is, so treat it as production.
pub const BELGIUM: &str = "https://api.eu.cleartax.com";
