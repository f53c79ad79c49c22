//! How a background worker shows its supervisor that it still runs.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;

use crate::store::StoreError;

#[derive(Clone, Default)]
pub struct Heartbeat(Arc<Mutex<(Option<Instant>, Option<StoreError>)>>);

impl Heartbeat {
    pub fn beat(&self) {
        *self.0.lock() = (Some(Instant::now()), None);
    }

    /// A round of work counts as a beat only if it succeeded.
    pub fn round<T>(&self, outcome: &Result<T, StoreError>) {
        match outcome {
            Ok(_) => self.beat(),
            Err(error) => self.0.lock().1 = Some(error.clone()),
        }
    }

    /// The time of the last beat, and what has kept the worker from working since then.
    pub fn last(&self) -> (Option<Instant>, Option<StoreError>) {
        self.0.lock().clone()
    }
}
