//! The one rule for whether a run may go on. Claims, targets, boundaries, messages, retention and
//! the Harbor bridge all use it. The gate stores the result only if the run and its stops are
//! unchanged since they were read.

use super::{Run, RunState, Stop};

#[must_use]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clearance<'s> {
    Go,
    /// The run is on hold.
    Held,
    /// One of its workflows is stopped, although the run has no hold of its own.
    Stopped(&'s Stop),
    /// It can still be told of refusals, but it never goes on.
    Cancelled,
}

impl Clearance<'_> {
    /// Whether everything for the run has to wait until an operator resumes it.
    pub fn must_wait(self) -> bool {
        matches!(self, Self::Held | Self::Stopped(_))
    }
}

impl Run {
    /// `stops` must include those on all of the run's workflows. A finished run is bound like any
    /// other, since an approval of it may still wait for its claim.
    pub fn clearance<'s>(&self, stops: impl IntoIterator<Item = &'s Stop>) -> Clearance<'s> {
        match self.state {
            RunState::Cancelled => Clearance::Cancelled,
            RunState::Pausing | RunState::Paused => Clearance::Held,
            RunState::Running | RunState::Finished => {
                (self.binding_stop(stops)).map_or(Clearance::Go, Clearance::Stopped)
            }
        }
    }

    /// The newest stop on one of the run's workflows that nobody has lifted for this run.
    pub fn binding_stop<'s>(&self, stops: impl IntoIterator<Item = &'s Stop>) -> Option<&'s Stop> {
        let binds = |stop: &&Stop| self.is_in(&stop.workflow) && !self.is_exempt_from(stop);
        stops.into_iter().filter(binds).max_by_key(|stop| stop.at)
    }
}
