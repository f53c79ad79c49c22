//! Ending a hand-back without an ack: because no agent can come back for it, or because an operator
//! has dismissed it. It counts as `done`, with no outcome, since nothing was seen to run.

use super::{Caller, Change, Closed, Code, HandbackState, Refusal, State};
use crate::audit::EventName;

impl State {
    /// Whether a claim that names this closed pause still gets it. Only what lets no action run is
    /// given, so that an agent that comes back after all hears of it.
    pub fn can_still_be_told(&self) -> bool {
        self.handback.closed == Some(Closed::Unclaimed)
            && (self.hold.is_some() || !self.status.proceeds())
            && !self.was_cancelled_with_run()
    }
}

impl Change {
    /// Callers have checked that the hand-back is on offer or void, and that nobody holds it.
    pub fn close(&mut self, why: &str) {
        self.end_without_ack(Closed::Unclaimed, format!("closed, since {why}"));
        self.record(EventName::HandbackClosed, &Caller::system())
            .why = Some(why.into());
    }

    pub fn dismiss(&mut self, caller: &Caller, note: Option<&str>) -> Result<(), Refusal> {
        let handback = &self.pause.state.handback;
        if handback.state != HandbackState::Failed {
            let detail = "only a hand-back that has failed can be dismissed";
            return Err(Refusal::new(Code::NotFailed, detail));
        }
        let failure = handback.message.as_deref().unwrap_or_default();
        let message = format!("dismissed by an operator, after it failed: {failure}");
        self.end_without_ack(Closed::Dismissed, message);
        self.record(EventName::HandbackDismissed, caller).note(note);
        Ok(())
    }

    fn end_without_ack(&mut self, closed: Closed, message: String) {
        let state = &mut self.pause.state;
        // A hand-back that is done shows its receipt, and a receipt lets its holder act.
        if let Some(decision) = &mut state.decision {
            decision.receipt = None;
        }
        let handback = &mut state.handback;
        // Only a holder that was at work may still report what came of it.
        if handback.state != HandbackState::Claimed && !handback.awaits_ack {
            handback.holder = None;
        }
        (handback.state, handback.closed) = (HandbackState::Done, Some(closed));
        (handback.busy_until, handback.awaits_ack) = (None, false);
        handback.message = Some(message);
    }
}
