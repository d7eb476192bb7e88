//! Tools for your tests: a fake Clear, and a check for your own [`Store`](crate::store::Store).
//!
//! # Example
//!
//! ```
//! use clear_auth::testing::FakeClear;
//! use http::{Method, Request, Response};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
//! let clear = FakeClear::start().await?;
//! clear.route(Method::PUT, "/einv/v2/eInvoice/generate", |_| Response::new("[]"));
//! let client = clear.builder().build()?.client()?;
//! let invoice = || Request::put("/einv/v2/eInvoice/generate").body("[]".to_owned());
//!
//! assert_eq!(client.send(invoice()?).await?.status(), 200);
//! clear.revoke();
//! assert_eq!(client.send(invoice()?).await?.status(), 200);
//! assert_eq!(clear.counts().token_requests, 2);
//! # Ok(()) }
//! ```

mod conformance;
mod fake;
mod issuer;
mod server;

pub use self::{
    conformance::check_store,
    fake::{Counts, FakeClear},
    issuer::Fault,
};
