//! Closing the hand-backs that no agent can come back for, so that those which wait are real.
//!
//! It is a sweep, so that a routine call needs no job for the rare case that its caller dies.

use std::{collections::HashMap, time::Duration};

use futures::future::join_all;
use pausegate_wire::time::Time;
use ulid::Ulid;

use super::Handback;
use crate::{
    audit::ActorKind,
    config::Role,
    gate::{Error, Result},
    pause::{Caller, Change, Code, Pause, RUN_CANCELLED, Refusal, State, Status},
    run::{Run, RunState},
    store::{Open, StoreError, Stored, retry},
};

/// Lets an agent that is there claim first.
const MOMENT: Duration = Duration::from_secs(2);
/// Lets a worker that is running hear of a run that has finished.
const SHORT_WAIT: Duration = Duration::from_secs(10);
/// Lets a worker that is being restarted hear. It is well within the alert's 15 minutes.
const LONG_WAIT: Duration = Duration::from_secs(300);

/// What leaves nobody to claim this hand-back, and how long after its last sign of life that is so.
/// An approval that a worker could take is never closed, unless its run was cancelled.
fn cause(state: &State, run: Option<&Run>) -> Option<(&'static str, Duration)> {
    if state.is_void() {
        return Some((RUN_CANCELLED, LONG_WAIT));
    }
    let decision = state.decision.as_ref().filter(|_| state.target.is_none())?;
    if let Some(after) = state.withdraw_after {
        return Some(match state.status {
            Status::Cancelled => ("the request was withdrawn", MOMENT),
            _ => ("the process that asked has stopped waiting", after.0),
        });
    }
    let (run, hold) = (run?, state.hold.as_ref());
    let is_empty = decision.context.is_empty() && decision.payload.is_none();
    let is_by_owner = decision.by.kind == ActorKind::Key && decision.by.id == state.run.key;
    if hold.is_some() && run.has_no_worker() {
        Some(("the run has no worker to take a hold", MOMENT))
    } else if run.state == RunState::Cancelled {
        Some(("the run was cancelled", LONG_WAIT))
    } else if run.is_closed() && (hold.is_some() || !state.status.proceeds()) {
        Some(("the run has finished", SHORT_WAIT))
    } else if hold.is_some_and(|hold| !hold.reached) && is_empty {
        Some(("the hold was lifted before the run reached it", LONG_WAIT))
    } else if state.status == Status::Cancelled && is_by_owner {
        Some(("its agent withdrew it", LONG_WAIT))
    } else {
        None
    }
}

/// Why the hand-back should be closed now, if it should.
fn why_to_close(state: &State, run: Option<&Run>, now: Time) -> Option<&'static str> {
    let (why, wait) = cause(state, run)?;
    let mut since = match state.is_void() {
        true => state.decision.as_ref()?.at,
        // For one that is claimed, this is the end of the lease.
        false => state.offered_from()?,
    };
    let goes_by_run = state.withdraw_after.is_none() || state.is_void();
    if let Some(run) = run.filter(|run| run.is_closed() && goes_by_run) {
        since = since.max(run.updated_at);
    }
    (now >= since + wait).then_some(why)
}

impl Handback<'_> {
    /// Gives the number of hand-backs that it looked at.
    pub async fn close_unclaimable(self) -> Result<usize> {
        Ok(self.close_among(Open::Owed).await? + self.close_among(Open::Void).await?)
    }

    async fn close_among(self, open: Open) -> Result<usize> {
        let (store, mut looked_at) = (self.gate.store(), 0);
        let mut scan = store.scan_open(open);
        while let Some(ids) = scan.next().await? {
            looked_at += ids.len();
            let (mut states, now) = (store.states(&ids).await?, self.gate.now());
            states.retain(|state| state.offered_from().is_none_or(|from| from < now));
            let of_workers = states
                .iter()
                .filter(|it| it.is_for_any_worker() || it.is_void());
            let names: Vec<_> = of_workers.map(|state| state.run.clone()).collect();
            let runs = match store.runs(names).await {
                Err(StoreError::Newer) => Vec::new(),
                runs => runs?,
            };
            let runs: HashMap<_, _> = runs.iter().map(|run| (&run.name, &**run)).collect();
            states.retain(|it| why_to_close(it, runs.get(&it.run).copied(), now).is_some());
            let closings: Vec<_> = states.iter().map(|state| self.close(state.id)).collect();
            for closed in join_all(closings).await {
                match closed {
                    Err(Error::Store(StoreError::Tampered(_) | StoreError::Newer)) => {}
                    closed => closed?,
                }
            }
        }
        Ok(looked_at)
    }

    /// If it loses a race, the next sweep looks again.
    async fn close(self, id: Ulid) -> Result<()> {
        let Some(before) = self.gate.store().pause(id).await? else {
            return Ok(());
        };
        let (state, now) = (&before.state, self.gate.now());
        let run = self.gate.store().run(&state.run).await?;
        let Some(why) = why_to_close(state, run.as_deref(), now) else {
            return Ok(());
        };
        // A checkpoint shows that something means to continue from the hold.
        let has_ended = state.is_void() || run.as_ref().is_some_and(|run| run.is_closed());
        if state.hold.is_some() && before.has_checkpoint() && !has_ended {
            return Ok(());
        }
        if let Some(after) = state.withdraw_after.filter(|_| state.owes_go_ahead())
            && !self.gate.pauses().is_abandoned(id, after).await?
        {
            return Ok(());
        }
        let mut change = Change::of(&before, now);
        change.close(why);
        self.gate.pauses().save(&before, change).await.map(drop)
    }

    /// For acting on a failed hand-back. One whose pause has left Redis is done, and is refused with
    /// the same code as while it was stored.
    pub(super) async fn load_failed(self, caller: &Caller, id: Ulid) -> Result<Stored<Pause>> {
        match self.gate.pauses().load(caller, id).await {
            Err(Error::Refused(refusal)) if matches!(refusal.code, Code::NotPending) => {
                let detail = "this hand-back has not failed: it is done";
                Err(Refusal::new(Code::NotFailed, detail).into())
            }
            loaded => loaded,
        }
    }

    /// Ends a failed hand-back for good. Its agent is never given it.
    pub async fn dismiss(self, caller: &Caller, id: Ulid, note: Option<&str>) -> Result<Pause> {
        retry(|| async {
            let before = self.load_failed(caller, id).await?;
            if caller.role != Some(Role::Operator) {
                let why = "only an operator key can dismiss a hand-back";
                return Err(Refusal::not_allowed(why).into());
            }
            self.gate.runs().check_note(note)?;
            let mut change = Change::of(&before, self.gate.now());
            change.dismiss(caller, note)?;
            self.gate.pauses().save(&before, change).await
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::audit::Actor;

    /// The seconds after which such a hand-back of such a run is closed.
    fn wait(status: &str, extra: Value, run_state: RunState) -> Option<u64> {
        let (at, by) = (Time::default(), Actor::new(ActorKind::System, "system"));
        let mut state = json!({
            "id": Ulid::nil(), "run": {"key": "k", "id": "r"}, "reason": "await_input",
            "status": status, "tier": 0, "revision": 1, "quorum": 1, "created_at": at,
            "handback": {"state": "waiting"}, "decision": crate::pause::Decision::new(by, at, None),
        });
        state.as_object_mut()?.extend(extra.as_object()?.clone());
        let state: State = serde_json::from_str(&state.to_string()).unwrap();
        let mut run = Run::new(state.run.clone(), at);
        run.state = run_state;
        (0..1000).find(|after| {
            why_to_close(&state, Some(&run), at + Duration::from_secs(*after)).is_some()
        })
    }

    #[test]
    fn only_what_no_worker_could_use_is_closed_and_before_the_alert_fires() {
        use RunState::{Cancelled, Finished, Running};
        let by = Actor::new(ActorKind::Key, "ops");
        let hold = |reached| json!({"hold": {"by": by, "reached": reached}});
        let leased =
            json!({"handback": {"state": "claimed", "busy_until": Time::from_millis(500_000)}});
        let void =
            json!({"target": "t", "handback": {"state": "failed", "message": RUN_CANCELLED}});
        let failed = json!({"handback": {"state": "failed", "message": "no database"}});
        let by_key = |key| {
            let by = Actor::new(ActorKind::Key, key);
            json!({"decision": crate::pause::Decision::new(by, Time::default(), None)})
        };
        for (status, extra, run, expected) in [
            ("approved", void, Cancelled, Some(300)),
            ("approved", failed, Cancelled, None),
            ("cancelled", by_key("k"), Running, Some(300)),
            ("cancelled", by_key("ops"), Running, None),
            ("approved", json!({}), Running, None),
            ("denied", json!({}), Running, None),
            ("approved", json!({}), Finished, None),
            ("cancelled", json!({}), Finished, Some(10)),
            ("cancelled", json!({"target": "t"}), Finished, None),
            ("denied", json!({}), Cancelled, Some(300)),
            ("approved", leased, Cancelled, Some(800)),
            ("resumed", hold(true), Running, None),
            ("resumed", hold(false), Running, Some(300)),
            ("resumed", hold(false), Finished, Some(10)),
            ("expired", json!({"withdraw_after": 15}), Running, Some(15)),
        ] {
            assert_eq!(
                wait(status, extra.clone(), run),
                expected,
                "{status} {extra} {run:?}"
            );
        }
    }
}
