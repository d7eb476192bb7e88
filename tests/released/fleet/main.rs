//! Each released version shares one store with today's build, as they do during a rolling upgrade.
//!
//! Each scenario runs on a folder and on a real Redis, against the first release's `FakeClear`. Those
//! that span minutes or days are in `paused` and `quota`, on a store in memory.

mod failures;
mod paused;
mod quota;
mod sharing;
mod support;

macro_rules! on_each_store {
    ($($module:ident::$scenario:ident),* $(,)?) => {$(
        mod $scenario {
            use crate::{support::Storage, $module::$scenario};

            #[tokio::test]
            async fn on_a_folder() {
                $scenario(&Storage::folder()).await;
            }

            #[tokio::test]
            async fn on_redis() {
                $scenario(&Storage::redis().await).await;
            }
        }
    )*};
}

on_each_store!(
    sharing::each_opens_the_others_record,
    sharing::both_rotate_as_one_under_load,
    sharing::each_respects_the_others_lease,
    sharing::concurrent_swaps_have_one_winner,
    failures::each_opens_the_others_failed_record,
);
