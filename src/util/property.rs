//! Settings for the property tests: seeded, so that a failure repeats.

use proptest::test_runner::{Config, RngSeed};

pub(crate) fn config() -> Config {
    Config { rng_seed: RngSeed::Fixed(288), failure_persistence: None, ..Config::default() }
}
