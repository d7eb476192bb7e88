//! Tells a caller whether a request that failed may have taken effect.
//!
//! An error cannot answer that: a timeout over the layer makes its own error, and drops the future
//! that knew. So the answer lives in a [`Delivery`], which the caller keeps.
//!
//! It counts the tries that may have taken effect. A try is counted *before* it is passed on, and
//! taken off the count only on proof that it had no effect. So a future that is dropped or panics
//! leaves the safe answer behind, and no later try can undo an earlier one.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use http::{Request, Response};
use hyper_util::client::legacy::connect::{CaptureConnection, capture_connection};
use tower::BoxError;

use crate::{manager::TokenManager, net};

/// Says whether a request may have taken effect, whatever became of its future.
///
/// Clear has no idempotency key, so a write is safe to repeat only if it cannot have taken effect.
/// Put a clone in the request's extensions, and ask once the call has ended or been dropped. It works
/// with the layer, the middleware and the ready client. Clones share one answer.
///
/// Use one `Delivery` for all the tries of one request. It sees only what passes through this crate,
/// so a layer that retries belongs **over** ours. So does one that follows redirects, unless it has a
/// policy from the `redirect` module, which reqwest always needs.
///
/// # Example
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let clear = clear_auth::testing::FakeClear::start().await?;
/// # clear.set_fault(Some(clear_auth::testing::Fault::Stall(Duration::from_secs(60))));
/// # let (client, limit) = (clear.builder().build()?.client()?, Duration::from_millis(50));
/// let delivery = clear_auth::Delivery::new();
/// let request = http::Request::put("/einv/v2/eInvoice/generate").extension(delivery.clone());
///
/// match tokio::time::timeout(limit, client.send(request.body("[]".to_owned())?)).await {
///     Ok(Ok(response)) => println!("Clear answered {}", response.status()),
///     _ if delivery.may_have_taken_effect() => println!("look the invoice up first"),
///     _ => println!("send it again"),
/// }
/// # assert!(!delivery.may_have_taken_effect());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Delivery {
    counted_tries: Arc<AtomicUsize>,
}

/// Whether this process has ever made a [`Delivery`].
static IS_IN_USE: AtomicBool = AtomicBool::new(false);

impl Default for Delivery {
    fn default() -> Self {
        Self::new()
    }
}

impl Delivery {
    /// A `Delivery` for a request that has not been sent yet.
    pub fn new() -> Self {
        if !IS_IN_USE.load(SeqCst) {
            IS_IN_USE.store(true, SeqCst);
        }
        Self { counted_tries: Arc::default() }
    }

    /// `false` if no request can have one, so that a costly search for it can be skipped.
    #[cfg(feature = "reqwest")]
    pub(crate) fn is_in_use() -> bool {
        IS_IN_USE.load(SeqCst)
    }

    /// `false` only if it is certain that every try either never left, or was refused for its token.
    ///
    /// Any other answer makes it `true`, even a 400 or a 429, and so does a try that is under way.
    pub fn may_have_taken_effect(&self) -> bool {
        self.counted_tries.load(SeqCst) > 0
    }

    /// Counts a try that is about to be passed on.
    pub(crate) fn count_try(&self) -> CountedTry {
        self.counted_tries.fetch_add(1, SeqCst);
        CountedTry(self.clone())
    }
}

/// A try that may take effect. Dropping this leaves the try counted.
pub(crate) struct CountedTry(Delivery);

impl CountedTry {
    pub fn had_no_effect(self) {
        self.0.counted_tries.fetch_sub(1, SeqCst);
    }
}

/// A try that the layer has passed to its inner service.
pub(super) struct WatchedTry {
    counted: CountedTry,
    /// hyper-util fills this in once the request has a connection.
    connection: CaptureConnection,
}

impl WatchedTry {
    /// Counts the try, if the request has a [`Delivery`].
    #[inline]
    pub fn start<B>(request: &mut Request<B>) -> Option<Box<Self>> {
        let counted = request.extensions().get::<Delivery>()?.count_try();
        Some(Box::new(Self { counted, connection: capture_connection(request) }))
    }

    /// Takes the try off the count if `result` proves that it had no effect. After a redirect no
    /// result can, so this must not be called then.
    pub fn finish<B>(self, result: &Result<Response<B>, BoxError>, tokens: &TokenManager) {
        let had_no_effect = match result {
            Ok(response) => tokens.is_refusal(response.status()),
            // If the request ever had a connection, the failure is that of a later hop, after a
            // redirect or a retry that we did not see.
            Err(error) => {
                net::failed_to_connect(error) && self.connection.connection_metadata().is_none()
            }
        };
        if had_no_effect {
            self.counted.had_no_effect();
        }
    }
}
