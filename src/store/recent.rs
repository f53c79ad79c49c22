//! What this replica has lately seen in Redis. It only guides guesses, so it may be wrong.

use std::{
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::{Mutex, MutexGuard};
use ulid::Ulid;

use crate::pause::RunName;

const SLOTS: usize = 1 << 14;
const RECORD_SLOTS: usize = 1 << 9;
const LONGEST_RECORD: usize = 2 << 10;

pub(super) struct Recent {
    hasher: RandomState,
    /// The hash of a run's name, in the slot that it falls in.
    runs: Box<[AtomicU64]>,
    /// The record that this replica last tried to store for some run, in the slot of that run.
    records: Box<[Mutex<Vec<u8>>]>,
    rollback: Mutex<Option<Ulid>>,
}

impl Recent {
    pub fn new() -> Self {
        Self {
            hasher: RandomState::new(),
            runs: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            records: (0..RECORD_SLOTS).map(|_| Mutex::default()).collect(),
            rollback: Mutex::default(),
        }
    }

    /// Notes a run, and says whether it was met before.
    pub fn meet(&self, run: &RunName) -> bool {
        let hash = self.hasher.hash_one(run);
        self.runs[hash as usize % SLOTS].swap(hash, Ordering::Relaxed) == hash
    }

    /// It may be empty, or another run's.
    pub fn record(&self, run: &RunName) -> MutexGuard<'_, Vec<u8>> {
        let slot = &self.records[self.hasher.hash_one(run) as usize % RECORD_SLOTS];
        slot.lock()
    }

    pub fn set_record(&self, run: &RunName, bytes: &[u8]) {
        self.meet(run);
        let mut record = self.record(run);
        record.clear();
        if bytes.len() <= LONGEST_RECORD {
            record.extend(bytes);
        }
    }

    pub fn rollback(&self) -> Option<Ulid> {
        *self.rollback.lock()
    }

    pub fn set_rollback(&self, rollback: Option<Ulid>) {
        *self.rollback.lock() = rollback;
    }
}
