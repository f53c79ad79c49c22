//! A stored pause as the API gives it. Anyone but its owner gets one from `display::MaskedPause`.

use super::{Action, CardState, CardView, HandbackView, Pause, PauseView, State, StoredAction};

impl State {
    pub fn card_view(&self) -> CardView {
        let state = match (self.card(), &self.card_error, &self.channel) {
            (Some(_), ..) => CardState::Posted,
            (_, Some(_), _) => CardState::Failed,
            (.., Some(_)) => CardState::Queued,
            _ => CardState::None,
        };
        CardView {
            state,
            channel: self.channel.clone(),
            error: self.card_error.clone(),
            reply_error: self.reply_error.clone(),
        }
    }
}

impl Pause {
    /// With its secrets: for the owner alone.
    pub fn owner_view(&self) -> PauseView {
        let (request, state) = (self.request.as_ref().clone(), self.state.clone());
        let card = state.card_view();
        PauseView {
            claim: None,
            id: state.id,
            key: state.run.key,
            status: state.status,
            proceed: state.status.proceeds(),
            reason: state.reason,
            workflow: request.workflow,
            run_id: request.run_id,
            step: request.step,
            summary: request.summary,
            detail: request.detail,
            action: (request.action).map(|StoredAction { tool, args }| Action { tool, args }),
            editable: request.editable,
            options: request.options,
            url: request.url,
            timeout: request.timeout,
            requester: request.requester,
            requester_match: state.requester_match,
            reply_to: request.reply_to.map(Into::into),
            labels: request.labels,
            target: request.target,
            traceparent: state.traceparent,
            route: state.route,
            tier: state.tier,
            revision: state.revision,
            quorum: state.quorum,
            created_at: state.created_at,
            expires_at: state.expires_at,
            withdraw_after: state.withdraw_after,
            valid_until: state.valid_until,
            restored_at: state.restored_at,
            votes: state.votes,
            raises: state.raises,
            edit: state.edit,
            denied_before: state.denied_before.map(|denial| *denial),
            hold: state.hold,
            grant: state.granting.given,
            card,
            handback: HandbackView {
                state: state.handback.state,
                attempts: state.handback.attempts,
                outcome: state.handback.outcome,
                message: state.handback.message,
            },
            decision: state.decision,
        }
    }
}
