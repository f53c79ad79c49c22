//! Whether each of this replica's background workers still runs.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

use crate::store::StoreError;

#[derive(Default)]
pub struct Pulses(Mutex<Roster>);

#[derive(Default)]
struct Roster {
    workers: BTreeMap<String, Pulse>,
    is_complete: bool,
}

#[derive(Default)]
struct Pulse {
    /// How long it may go without a beat. `None` for a worker that may wait for ever.
    patience: Option<Duration>,
    last_beat: Option<Instant>,
    /// What has kept it from working since then.
    error: Option<StoreError>,
    has_died: bool,
}

/// Why the workers cannot be relied on.
#[derive(Debug, PartialEq)]
pub enum Trouble {
    Starting,
    Fault {
        /// Names the worker. It holds no secret.
        what: String,
        /// For the log.
        cause: Option<String>,
    },
}

impl Pulses {
    fn roster(&self) -> MutexGuard<'_, Roster> {
        self.0.lock()
    }

    fn change(&self, worker: &str, change: impl FnOnce(&mut Pulse)) {
        self.roster().workers.get_mut(worker).map(change);
    }

    /// Watches a worker from now on. With `patience`, it must beat at least that often.
    pub fn watch(&self, worker: &str, patience: Option<Duration>) {
        let pulse = Pulse {
            patience,
            ..Pulse::default()
        };
        self.roster().workers.insert(worker.into(), pulse);
    }

    /// Says that every worker is now watched. Until then the replica is starting.
    pub fn complete(&self) {
        self.roster().is_complete = true;
    }

    pub fn beat(&self, worker: &str) {
        self.change(worker, |pulse| {
            (pulse.last_beat, pulse.error) = (Some(Instant::now()), None);
        });
    }

    /// A round of work counts as a beat only if it succeeded.
    pub fn round<T>(&self, worker: &str, outcome: &Result<T, StoreError>) {
        match outcome {
            Ok(_) => self.beat(worker),
            Err(error) => self.change(worker, |pulse| pulse.error = Some(error.clone())),
        }
    }

    pub fn died(&self, worker: &str) {
        self.change(worker, |pulse| pulse.has_died = true);
    }

    /// The worker has nothing more to do.
    pub fn finished(&self, worker: &str) {
        self.roster().workers.remove(worker);
    }

    pub fn trouble(&self, now: Instant) -> Option<Trouble> {
        let roster = self.roster();
        let fault = roster.workers.iter().find_map(|(name, pulse)| {
            Some(Trouble::Fault {
                what: format!("the worker `{name}` {}", pulse.fault(now)?),
                cause: pulse.error.as_ref().map(ToString::to_string),
            })
        });
        let is_starting = !roster.is_complete
            || (roster.workers.values()).any(|it| it.patience.is_some() && it.last_beat.is_none());
        fault.or(is_starting.then_some(Trouble::Starting))
    }
}

impl Pulse {
    fn fault(&self, now: Instant) -> Option<&'static str> {
        let silent_for = self.last_beat.map(|at| now.saturating_duration_since(at));
        match (&self.error, silent_for.zip(self.patience)) {
            _ if self.has_died => Some("has crashed, so restart this replica"),
            (Some(StoreError::Refused(_)), _) => Some("is refused by Redis"),
            (Some(_), None) => Some("cannot start"),
            (_, Some((silent_for, patience))) if silent_for > patience => Some("has stalled"),
            _ => None,
        }
    }
}
