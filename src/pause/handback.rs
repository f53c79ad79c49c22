//! Handing a resolved pause back: one holder at a time, until one of them acks.

use pausegate_wire::{crypto::sha256_hex, time::Time};
use ulid::Ulid;

use super::{Ack, Caller, Change, Code, HandbackState, Outcome, Refusal, Release, Reply, State};
use crate::audit::EventName;

pub const RUN_CANCELLED: &str = "the run was cancelled before it could go on";

impl State {
    /// Whether its run's cancellation failed this hand-back. It outlasts the run's own record, and
    /// the closing of the hand-back.
    pub fn was_cancelled_with_run(&self) -> bool {
        (self.handback.message.as_ref()).is_some_and(|it| it.ends_with(RUN_CANCELLED))
    }

    /// Whether it has failed in that way, so that nothing went wrong and nothing can be done.
    pub fn is_void(&self) -> bool {
        self.handback.state == HandbackState::Failed && self.was_cancelled_with_run()
    }
}

impl Refusal {
    pub fn claim_lost() -> Self {
        Self::new(
            Code::ClaimLost,
            "this claim is over, and another holder may have it: stop work",
        )
    }
}

/// Stands for a claim in the audit log, so that its token is still known once the pause has left.
pub fn claim_mark(holder: &str) -> String {
    let mut digest = sha256_hex(holder);
    digest.truncate(8);
    digest
}

impl Change {
    /// Callers have checked that the hand-back is on offer.
    pub fn claim(&mut self, caller: &Caller, holder: &str, until: Time) {
        let handback = &mut self.pause.state.handback;
        handback.state = HandbackState::Claimed;
        if handback.closed.take().is_some() {
            handback.message = None;
        }
        handback.attempts += 1;
        handback.holder = Some(holder.into());
        handback.busy_until = Some(until);
        let attempt = handback.attempts;
        self.record(EventName::HandbackClaimed, caller)
            .detail("attempt", attempt);
    }

    /// Acks the claim that came with a new pause. Its outcome follows.
    pub fn ack_at_once(&mut self, caller: &Caller) -> Result<(), Refusal> {
        self.pause.state.handback.was_acked_at_once = true;
        // The only job so far is the one that would expire the approval.
        self.jobs.clear();
        let holder = self.pause.state.handback.holder.clone();
        self.ack(caller, &holder.unwrap_or_default(), &Ack::default())
    }

    /// The hand-back's state, if nobody has claimed it since `holder` did.
    fn state_for(&self, holder: &str) -> Result<HandbackState, Refusal> {
        let handback = &self.pause.state.handback;
        match handback.holder.as_deref() == Some(holder) {
            true => Ok(handback.state),
            false => Err(Refusal::claim_lost()),
        }
    }

    pub fn extend(&mut self, holder: &str, until: Time) -> Result<(), Refusal> {
        if self.state_for(holder)? != HandbackState::Claimed {
            return Err(Refusal::claim_lost());
        }
        self.pause.state.handback.busy_until = Some(until);
        Ok(())
    }

    /// A lapsed lease can still be acked, as long as nobody else has claimed. An ack with no
    /// outcome can be followed by one that has it.
    pub fn ack(&mut self, caller: &Caller, holder: &str, ack: &Ack) -> Result<(), Refusal> {
        let (is_brief, before) = (self.pause.state.is_brief, &self.pause.state.handback);
        let lacks_outcome = before.outcome.is_none();
        let mark = (before.state != HandbackState::Done).then(|| claim_mark(holder));
        // The ack of such a call had no entry of its own.
        let is_first_word = is_brief && before.was_acked_at_once;
        let event = match self.state_for(holder)? {
            HandbackState::Claimed => EventName::HandbackDone,
            HandbackState::Failed if self.pause.state.handback.awaits_ack => {
                EventName::HandbackDone
            }
            HandbackState::Done if lacks_outcome && ack.outcome.is_some() => match is_first_word {
                true => EventName::HandbackDone,
                false => EventName::HandbackReported,
            },
            HandbackState::Done => return Ok(()),
            _ => return Err(Refusal::claim_lost()),
        };
        let handback = &mut self.pause.state.handback;
        handback.state = HandbackState::Done;
        (handback.awaits_ack, handback.closed) = (false, None);
        handback.busy_until = None;
        handback.outcome = ack.outcome;
        handback.message = ack.message.clone();
        (self.record(event, caller))
            .detail("outcome", ack.outcome)
            .detail("claim", mark)
            .note(ack.message.as_deref());

        // Whoever refused an action need not be told that it was skipped.
        let is_news =
            |outcome: &Outcome| *outcome != Outcome::Skipped || self.pause.state.status.proceeds();
        if let Some(outcome) = ack.outcome.filter(is_news) {
            self.reply(Reply::Outcome {
                outcome,
                message: ack.message.clone(),
            });
        }
        Ok(())
    }

    /// Adds the outcome to a hand-back that was acked without one, by whichever holder.
    pub fn report(&mut self, caller: &Caller, ack: &Ack) -> Result<(), Refusal> {
        let handback = &self.pause.state.handback;
        match (handback.state, handback.holder.clone()) {
            (HandbackState::Done, Some(holder)) => self.ack(caller, &holder, ack),
            _ => Err(Refusal::new(
                Code::ClaimLost,
                "this hand-back has not been acked: give the outcome with the ack of its claim",
            )),
        }
    }

    pub fn release(
        &mut self,
        caller: &Caller,
        holder: &str,
        release: &Release,
    ) -> Result<(), Refusal> {
        if self.state_for(holder)? != HandbackState::Claimed {
            return Ok(());
        }
        if release.retry == Some(false) {
            self.give_up(
                caller,
                release
                    .error
                    .as_deref()
                    .unwrap_or("the agent gave no reason"),
            );
            return Ok(());
        }
        let due = self.now + release.delay.unwrap_or_default().0;
        let handback = &mut self.pause.state.handback;
        let is_first_error = handback.message.is_none();
        handback.state = HandbackState::Waiting;
        handback.busy_until = Some(due);
        handback.message = release.error.clone().or(handback.message.take());
        self.schedule_approval_expiry();
        self.record(EventName::HandbackReleased, caller)
            .note(release.error.as_deref());
        if let Some(message) = release.error.clone().filter(|_| is_first_error) {
            self.reply(Reply::Trouble {
                message,
                gave_up: false,
            });
        }
        Ok(())
    }

    /// For a cancelled run: a go-ahead that nobody is working on is never handed out.
    pub fn withdraw_go_ahead(&mut self) -> bool {
        let state = &self.pause.state;
        let withdrawn = state.owes_go_ahead() && state.leased_until(self.now).is_none();
        if withdrawn {
            self.give_up(&Caller::system(), RUN_CANCELLED);
        }
        withdrawn
    }

    /// Ends a hand-back that nobody is working on, since nobody is left who could claim it.
    pub fn close_for_ended_key(&mut self, why: &str) {
        let state = &self.pause.state;
        if state.offered_from().is_some() && state.leased_until(self.now).is_none() {
            // An operator can send a failed go-ahead again, if the key was removed by mistake.
            match state.status.proceeds() && state.is_for_any_worker() {
                true => self.give_up(&Caller::system(), why),
                false => self.close(why),
            }
        }
    }

    pub(super) fn give_up(&mut self, caller: &Caller, why: &str) {
        let handback = &mut self.pause.state.handback;
        handback.state = HandbackState::Failed;
        handback.busy_until = None;
        handback.message = Some(why.into());
        self.record(EventName::HandbackFailed, caller)
            .note(Some(why));
        self.reply(Reply::Trouble {
            message: why.into(),
            gave_up: true,
        });
    }

    /// Offers a failed hand-back again, with a fresh allowance of attempts. The operator vouches
    /// that it is still owed, so `rollback`, the latest one, no longer counts against it.
    pub fn requeue(&mut self, caller: &Caller, rollback: Option<Ulid>) -> Result<(), Refusal> {
        let handback = &mut self.pause.state.handback;
        if handback.state != HandbackState::Failed {
            let detail = "only a hand-back that has failed can be sent again";
            return Err(Refusal::new(Code::NotFailed, detail));
        }
        handback.state = HandbackState::Waiting;
        handback.attempts_forgiven = handback.attempts;
        (handback.holder, handback.message) = (None, None);
        (handback.awaits_ack, handback.was_blocked) = (false, true);
        self.pause.state.rollback = rollback;
        self.schedule_approval_expiry();
        self.record(EventName::HandbackRequeued, caller);
        self.queue_delivery(self.now);
        Ok(())
    }
}
