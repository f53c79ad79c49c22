//! Retry arithmetic.

use std::time::Duration;

/// Doubles from `first` up to `longest`, with jitter. `failures` counts from zero.
pub fn exponential(failures: u32, first: Duration, longest: Duration) -> Duration {
    jittered(first.saturating_mul(1 << failures.min(20)).min(longest))
}

/// Within 20% of `wait`, so that things which failed together do not retry together.
pub fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(0.8 + 0.4 * fastrand::f64())
}
