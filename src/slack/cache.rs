//! Remembers Slack's answers for a short while, and asks one question once at a time.
//!
//! A general cache would drop a lookup whose caller has given up, and fixes the lifetime when it is
//! built. Here a click that ran out of time leaves the answer for the next, and a reload applies at once.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;

use super::api::SlackResult;

const SWEEP_ABOVE: usize = 4096;

type Lookup<T> = Shared<BoxFuture<'static, SlackResult<T>>>;

/// Each lookup with when it was asked, since its answer may be that old.
pub(super) struct Cache<T>(Mutex<HashMap<String, (Instant, Lookup<T>)>>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone + Send + Sync + 'static> Cache<T> {
    /// `ask` runs to its end even if nobody waits for it, so that the next caller has the answer.
    /// A failure is not remembered.
    pub fn get(
        &self,
        key: &str,
        lifetime: Duration,
        ask: impl Future<Output = SlackResult<T>> + Send + 'static,
    ) -> Lookup<T> {
        let mut lookups = self.0.lock();
        if let Some((asked, lookup)) = lookups.get(key)
            && asked.elapsed() < lifetime
            && lookup.peek().is_none_or(Result::is_ok)
        {
            return lookup.clone();
        }
        if lookups.len() > SWEEP_ABOVE {
            lookups.retain(|_, (asked, _)| asked.elapsed() < lifetime);
        }
        let lookup = ask.boxed().shared();
        lookups.insert(key.to_owned(), (Instant::now(), lookup.clone()));
        tokio::spawn(lookup.clone());
        lookup
    }

    /// An answer that is here already, and how old it is.
    pub fn peek(&self, key: &str) -> Option<(T, Duration)> {
        let lookups = self.0.lock();
        let (asked, lookup) = lookups.get(key)?;
        Some((lookup.peek()?.clone().ok()?, asked.elapsed()))
    }

    /// Remembers an answer that came by another way.
    pub fn put(&self, key: &str, answer: T) {
        let lookup = std::future::ready(Ok(answer)).boxed().shared();
        // It can be peeked at only once it has been polled.
        let _ = lookup.clone().now_or_never();
        let mut lookups = self.0.lock();
        lookups.insert(key.to_owned(), (Instant::now(), lookup));
    }
}
