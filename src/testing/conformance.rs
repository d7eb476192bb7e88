//! Checks that a user's store is a compare-and-swap register.
//!
//! Replicas agree on who requests the next token through [`Store::swap`] alone. A store that lets two
//! swaps from one value both succeed would let two replicas revoke each other's token.

use std::sync::Arc;

use tokio::task::JoinSet;
use tower::BoxError;

use crate::{store::Store, util::random};

const WRITERS: usize = 8;
const ROUNDS: usize = 10;

/// Checks that `store` keeps the contract of [`Store`], under concurrent writers too.
///
/// It leaves two small values behind, under random keys.
///
/// # Errors
///
/// The first rule that the store breaks, or the store's own error.
///
/// # Example
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let my_store = clear_auth::store::MemoryStore::isolated();
/// clear_auth::testing::check_store(my_store).await?;
/// # Ok(()) }
/// ```
pub async fn check_store(store: impl Store) -> Result<(), BoxError> {
    let new_key = || format!("{:016x}{:016x}", random::unique(), random::unique());
    let (store, key, other_key) = (Arc::new(store), new_key(), new_key());
    one_writer(&store, &key).await?;
    ensure(holds(&store, &other_key, None).await?, "keys must not share a value")?;
    many_writers(&store, &other_key).await
}

async fn one_writer(store: &impl Store, key: &str) -> Result<(), BoxError> {
    let binary: Vec<u8> = (0..=u8::MAX).cycle().take(16 * 1024).collect();
    let (first, second, stray) = (binary.as_slice(), b"second".as_slice(), b"stray".as_slice());

    ensure(holds(store, key, None).await?, "a new key must have no value")?;
    ensure(
        !store.swap(key, Some(stray), first).await?,
        "a swap must not find a value in a new key",
    )?;
    ensure(store.swap(key, None, first).await?, "a swap must create a value")?;
    ensure(holds(store, key, Some(first)).await?, "a load must give the exact bytes written")?;
    ensure(!store.swap(key, None, stray).await?, "a swap must not create a value twice")?;
    ensure(
        !store.swap(key, Some(&first[..256]), stray).await?,
        "a swap must compare whole values",
    )?;
    ensure(holds(store, key, Some(first)).await?, "a lost swap must change nothing")?;
    ensure(store.swap(key, Some(first), second).await?, "a swap must replace the value it names")?;
    ensure(!store.swap(key, Some(first), stray).await?, "a swap from a stale value must lose")?;
    ensure(holds(store, key, Some(second)).await?, "a load must give the latest value")
}

async fn many_writers(store: &Arc<impl Store>, key: &str) -> Result<(), BoxError> {
    let mut current: Option<Vec<u8>> = None;
    for round in 0..ROUNDS {
        let mut writers = JoinSet::new();
        for writer in 0..WRITERS {
            let (store, key, old) = (store.clone(), key.to_owned(), current.clone());
            let new = format!("round {round}, writer {writer}").into_bytes();
            writers.spawn(async move {
                let won = store.swap(&key, old.as_deref(), &new).await;
                won.map(|won| won.then_some(new))
            });
        }
        let mut winners = Vec::new();
        while let Some(written) = writers.join_next().await {
            winners.extend(written??);
        }
        ensure(winners.len() == 1, "exactly one of several swaps from one value must win")?;
        current = winners.pop();
        ensure(holds(store, key, current.as_deref()).await?, "the winner's value must be kept")?;
    }
    Ok(())
}

async fn holds(store: &impl Store, key: &str, value: Option<&[u8]>) -> Result<bool, BoxError> {
    Ok(store.load(key).await?.value() == value)
}

fn ensure(kept: bool, rule: &str) -> Result<(), BoxError> {
    if kept { Ok(()) } else { Err(format!("the store broke a rule: {rule}").into()) }
}
