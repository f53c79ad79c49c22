//! A pause as the API gives it. Nothing else can make the unmasked view, so no handler can show a
//! secret to another key, or give out a receipt that is withheld.

use std::{collections::HashSet, sync::Arc};

use pausegate_wire::time::Time;

use super::Pauses;
use crate::{
    display::MaskedPause,
    gate::Result,
    pause::{
        Action, Caller, HandbackState, HandbackView, Pause, PauseView, RunName, State, Status,
        StoredAction,
    },
    run::Clearance,
    store::Page,
};

struct Barred {
    runs: HashSet<RunName>,
    at: Time,
}

fn has_unclaimed_receipt(state: &State, now: Time) -> bool {
    state.status == Status::Approved
        && state.handback.state != HandbackState::Done
        && state.leased_until(now).is_none()
}

impl Pauses<'_> {
    /// Masked for everyone but the owner.
    pub async fn view(self, caller: &Caller, pause: Pause) -> Result<PauseView> {
        let barred = self
            .barred_runs(caller, std::slice::from_ref(&pause))
            .await?;
        Ok(self.show(caller, pause, &barred))
    }

    pub async fn views(self, caller: &Caller, page: Page<Pause>) -> Result<Page<PauseView>> {
        let barred = self.barred_runs(caller, &page.items).await?;
        Ok(page.map(|pause| self.show(caller, pause, &barred)))
    }

    pub fn masked(self, pause: &Pause) -> MaskedPause {
        MaskedPause::new(pause, &self.gate.config().masking)
    }

    /// Finds the caller's runs that are held, stopped or cancelled, among those with an unclaimed
    /// approval in `pauses`. Their receipts are withheld, because a receipt lets its holder act.
    async fn barred_runs(self, caller: &Caller, pauses: &[Pause]) -> Result<Barred> {
        let at = self.gate.now();
        let states = pauses.iter().map(|pause| &pause.state);
        let unclaimed = states.filter(|it| caller.owns(&it.run) && has_unclaimed_receipt(it, at));
        let names = Vec::from_iter(unclaimed.map(|state| state.run.clone()));
        let runs = match names.is_empty() {
            true => HashSet::new(),
            false => {
                self.gate
                    .runs()
                    .runs_where(names, |it| it != Clearance::Go)
                    .await?
            }
        };
        Ok(Barred { runs, at })
    }

    fn show(self, caller: &Caller, mut pause: Pause, barred: &Barred) -> PauseView {
        if !caller.owns(&pause.state.run) {
            return self.masked(&pause).into_view();
        }
        if barred.runs.contains(&pause.state.run)
            && has_unclaimed_receipt(&pause.state, barred.at)
            && let Some(decision) = &mut pause.state.decision
        {
            decision.receipt = None;
        }
        unmasked(pause)
    }
}

fn unmasked(pause: Pause) -> PauseView {
    let (request, state) = (Arc::unwrap_or_clone(pause.request), pause.state);
    let (card, grounds) = (state.card_view(), state.grounds());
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
        effects: grounds.effect_names(),
        why: grounds.why,
        in_doubt: grounds.in_doubt,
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
