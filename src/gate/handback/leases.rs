//! What the holder of a claim can do: ack it, release it, or extend its lease.

use std::time::Duration;

use pausegate_wire::time::{Span, Time};
use ulid::Ulid;

use super::Handback;
use crate::{
    gate::Result,
    pause::{Ack, Caller, Change, Pause, Refusal, Release, check_length, check_positive},
    run::Clearance,
    store::{Attempt, retry},
};

const DEFAULT_LEASE: Duration = Duration::from_secs(60);
const LONGEST_LEASE: Duration = Duration::from_secs(3600);

pub(in crate::gate) fn lease_of(asked: Option<Span>) -> std::result::Result<Duration, Refusal> {
    check_positive("lease", asked)?;
    Ok(asked.map_or(DEFAULT_LEASE, |lease| lease.0.min(LONGEST_LEASE)))
}

/// When a change that leaves the holder with a lease must check the run's [`Clearance`].
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    /// Work under way is never cut off, so a live lease can be extended during a hold.
    IfLeaseLapsed,
    Always,
}

impl Handback<'_> {
    pub async fn ack(self, caller: &Caller, token: &str, ack: &Ack) -> Result<Pause> {
        self.check_report("message", ack.message.as_deref())?;
        self.as_holder(caller, token, Rule::IfLeaseLapsed, |change, holder| {
            change.ack(caller, holder, ack)
        })
        .await
    }

    /// Records the outcome of a hand-back that was acked without one. An agent needs this when it
    /// acts after the ack, under the claim of another pause of the run.
    pub async fn report(self, caller: &Caller, id: Ulid, ack: &Ack) -> Result<Pause> {
        self.check_report("message", ack.message.as_deref())?;
        retry(|| async {
            let before = self.gate.pauses().load(caller, id).await?;
            if !caller.owns(&before.state.run) {
                let why = "only the key that owns a pause can report its outcome";
                return Err(Refusal::not_allowed(why).into());
            }
            let mut change = Change::of(&before, self.gate.now());
            change.report(caller, ack)?;
            if change.pause.state == before.state {
                return Ok(Attempt::Done(change.pause));
            }
            self.gate.pauses().save(&before, change).await
        })
        .await
    }

    pub async fn release(self, caller: &Caller, token: &str, release: &Release) -> Result<Pause> {
        self.check_report("error", release.error.as_deref())?;
        self.as_holder(caller, token, Rule::IfLeaseLapsed, |change, holder| {
            change.release(caller, holder, release)
        })
        .await
    }

    /// Gives the new end of the lease.
    pub async fn extend(self, caller: &Caller, token: &str, lease: Option<Span>) -> Result<Time> {
        let until = self.gate.now() + lease_of(lease)?;
        self.as_holder(caller, token, Rule::IfLeaseLapsed, |change, holder| {
            change.extend(holder, until)
        })
        .await?;
        Ok(until)
    }

    /// Extends the lease only if a new claim would be given now. It is for a holder that has not
    /// acted yet and is about to.
    pub async fn confirm_claim(self, caller: &Caller, token: &str, lease: Duration) -> Result<()> {
        let extend = |change: &mut Change, holder: &str| change.extend(holder, change.now + lease);
        self.as_holder(caller, token, Rule::Always, extend)
            .await
            .map(drop)
    }

    /// Applies `limits.detail`, which is larger than `limits.note`, so that an ack is not refused
    /// for carrying a stack trace.
    fn check_report(self, field: &str, text: Option<&str>) -> Result<()> {
        Ok(check_length(
            field,
            text.unwrap_or(""),
            "detail",
            self.gate.config().limits.detail,
        )?)
    }

    /// Applies a holder's step to the pause, and keeps the run's claim in line with it.
    async fn as_holder(
        self,
        caller: &Caller,
        token: &str,
        rule: Rule,
        transition: impl Fn(&mut Change, &str) -> std::result::Result<(), Refusal>,
    ) -> Result<Pause> {
        let parts = token
            .split_once('-')
            .and_then(|(id, holder)| Some((id.parse().ok()?, holder)));
        let (id, holder) = parts.ok_or_else(|| Refusal::not_found("claim"))?;
        retry(|| async {
            let before = self.gate.pauses().load(caller, id).await?;
            let (state, now) = (&before.state, self.gate.now());
            if !caller.owns(&state.run) && *caller != Caller::system() {
                let why = "only the key that claimed can use the claim";
                return Err(Refusal::not_allowed(why).into());
            }
            let mut change = Change::of(&before, now);
            transition(&mut change, holder)?;
            if change.pause.state == *state && rule != Rule::Always {
                return Ok(Attempt::Done(change.pause));
            }
            let mut loaded = self
                .gate
                .runs()
                .load_run(&state.run, state.workflow.as_deref())
                .await?;
            let is_taken = loaded.run.busy_until(id, now).is_some();
            let lease = change.pause.state.leased_until(now);
            if lease.is_some() {
                let is_new_go_ahead = rule == Rule::Always || state.leased_until(now).is_none();
                let is_barred = match loaded.clearance() {
                    Clearance::Go => Change::of(&before, now).recover(loaded.rollback),
                    Clearance::Cancelled => state.status.proceeds(),
                    Clearance::Held | Clearance::Stopped(_) => true,
                };
                if is_taken || (is_new_go_ahead && is_barred) {
                    return Err(Refusal::claim_lost().into());
                }
            }
            let mut step = self.gate.step();
            if !is_taken {
                loaded.run.claim = lease.map(|until| (id, until));
                loaded.stage(&mut step);
            }
            let pause = step.pause(Some(&before), change, None);
            Ok(step.apply().await?.giving(pause))
        })
        .await
    }
}
