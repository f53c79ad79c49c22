//! How a guarded commit ended, and the one loop that tries it again.

use std::time::Duration;

use super::StoreError;

/// The guard that stopped a commit. Nothing was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// What was read has changed since, or the clock is past what was assumed.
    Stale,
    IdempotencyKeyUsed,
    TooManyPending,
    /// The key has as much open work as `limits.stored` allows.
    OverBudget,
    /// The key has taken its share of Redis's memory.
    OverShare,
    /// All keys together have stored as much as they may.
    NoRoom,
    /// Redis no longer has a change that it had confirmed.
    RolledBack,
    /// The login that made the request has ended.
    LoginEnded,
}

#[must_use = "a guard may have stopped the commit: give this to `retry`, or call `or_fail`"]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt<T = ()> {
    Done(T),
    Conflict(Conflict),
}

impl<T> Attempt<T> {
    /// The outcome that makes [`retry`] run the attempt again.
    pub const STALE: Self = Self::Conflict(Conflict::Stale);

    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done(_))
    }

    /// The same outcome, with `value` as the result of a commit that was stored.
    pub fn giving<U>(self, value: U) -> Attempt<U> {
        self.map(|_| value)
    }

    pub fn map<U>(self, wrap: impl FnOnce(T) -> U) -> Attempt<U> {
        match self {
            Self::Done(value) => Attempt::Done(wrap(value)),
            Self::Conflict(conflict) => Attempt::Conflict(conflict),
        }
    }

    /// Turns a conflict into an error. Use it for a commit with no guard, where none is expected.
    pub fn or_fail(self) -> Result<T, StoreError> {
        match self {
            Self::Done(value) => Ok(value),
            Self::Conflict(conflict) => Err(StoreError::Unavailable(format!(
                "a change met an unexpected conflict ({conflict:?}), and was not made"
            ))),
        }
    }
}

/// Repeats a read, change and commit until no other writer gets ahead of it.
pub async fn retry<T, E, F>(mut attempt: impl FnMut() -> F) -> Result<T, E>
where
    E: From<StoreError>,
    F: Future<Output = Result<Attempt<T>, E>>,
{
    for tries in 1..=200u64 {
        // Boxed, since these loops nest and each waiting request holds their future.
        if let Attempt::Done(value) = Box::pin(attempt()).await? {
            return Ok(value);
        }
        if tries > 1 {
            let jitter = fastrand::u64(1..=tries.min(20) * 3);
            tokio::time::sleep(Duration::from_millis(jitter)).await;
        }
    }
    Err(StoreError::Unavailable("too many writers at once on one record".into()).into())
}
