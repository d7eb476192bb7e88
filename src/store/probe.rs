//! The trial write behind [`TokenManager::probe_store`](crate::TokenManager::probe_store), for a
//! store that offers only `load` and `swap`. Each built-in store has its own, which leaves nothing.

use tower::BoxError;

use super::Store;
use crate::util::random;

/// A store cannot delete, so every probe writes this one key. A record's key is a hash, and so is
/// never this one.
pub(super) const PROBE_KEY: &str = "00000000000000000000000000000000";

/// About the size of a record, so that a column which is too narrow for one fails here too.
const VALUE_BYTES: usize = 1024;

pub(super) async fn swap_probe_key(store: &(impl Store + ?Sized)) -> Result<(), BoxError> {
    // Two swaps, because creating a value and replacing one may need different rights.
    for _ in 0..2 {
        let before = store.load(PROBE_KEY).await?;
        let value = random::unique().to_le_bytes().repeat(VALUE_BYTES / 8);
        let won = store.swap(PROBE_KEY, before.value(), &value).await?;
        // Losing to another process's probe is no fault, and shows as a changed value.
        if !won && store.load(PROBE_KEY).await?.value() == before.value() {
            return Err("it refused a swap from the value that it holds; \
                        check it with `testing::check_store`"
                .into());
        }
    }
    Ok(())
}
