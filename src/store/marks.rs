//! What this replica remembers of the changes that Redis confirmed, so that it can notice their loss.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use pausegate_wire::time::Time;
use ulid::Ulid;

/// How long a mark counts. Redis keeps it twice as long, so that its removal is not taken for a loss.
pub(super) const MARK_LIFE: Duration = Duration::from_secs(30 * 86_400);

/// A change that Redis confirmed.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mark {
    pub replica: String,
    /// Redis's clock in microseconds, made to rise with each change.
    pub score: i64,
}

impl Mark {
    pub fn at(&self) -> Time {
        Time::from_millis(self.score / 1000)
    }
}

pub(super) struct Marks {
    pub replica: String,
    known: Mutex<Known>,
}

#[derive(Default)]
pub(super) struct Known {
    pub last_score: i64,
    pub own: Option<Mark>,
    /// The newest of any replica, when this one last looked.
    pub newest: Option<Mark>,
}

impl Marks {
    pub fn new() -> Self {
        Self {
            replica: Ulid::generate().to_string(),
            known: Mutex::default(),
        }
    }

    pub fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock()
    }

    pub fn expected(&self, now: Time) -> Vec<Mark> {
        let known = self.known();
        let marks = known.own.iter().chain(&known.newest);
        (marks
            .filter(|mark| now.since(mark.at()) < MARK_LIFE)
            .cloned())
        .collect()
    }

    pub fn confirm(&self, mark: Mark) {
        let own = &mut self.known().own;
        if own.as_ref().is_none_or(|own| own.score < mark.score) {
            *own = Some(mark);
        }
    }
}
