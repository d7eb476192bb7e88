//! Numbers that tell one process's work from another's.

use std::hash::{BuildHasher, RandomState};

/// Seeded by the operating system. fastrand seeds from the clock and the thread, which identical
/// containers can share, and an app may seed it with a constant.
pub(crate) fn unique() -> u64 {
    RandomState::new().hash_one(())
}
