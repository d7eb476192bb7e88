//! Random numbers that must differ between processes, such as the ids of leases.

use std::hash::{BuildHasher, RandomState};

/// Returns a number seeded by the operating system.
///
/// fastrand will not do here. It seeds from the clock and the thread, which identical containers can
/// share, and an application may seed it with a constant.
pub(crate) fn unique() -> u64 {
    RandomState::new().hash_one(())
}
