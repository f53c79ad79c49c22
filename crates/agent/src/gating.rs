//! What the hook and the proxy share. Both stand between a model and its tools.

use pausegate_wire::{ClaimTerms, PauseView, Request, Status, time::Span, words};

use crate::client::Agent;

/// A process that was killed can run nothing, so the service then closes its card.
const WITHDRAW_AFTER: Span = Span::seconds(15);

pub const STOPPED: &str = "An operator has stopped this workflow, so the call did not run. Do not \
    try again or use another tool. Tell the user.";
pub const RUN_CANCELLED: &str = "An operator has cancelled this session's run, so no more calls \
    will run. Tell the user to start a new session.";

/// What the operator says of every request. The model cannot change it.
#[derive(Clone, Default, clap::Args)]
pub struct RequestFlags {
    /// The workflow of every request, for routes and for the stop button.
    #[arg(long)]
    pub workflow: Option<String>,
    /// The Slack user id or email address of the person that the model acts for, who then cannot approve.
    #[arg(long, value_name = "PERSON")]
    pub requester: Option<String>,
    /// A label for routes and approvers. Repeat it for more.
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = crate::flags::label)]
    pub labels: Vec<(String, String)>,
}

impl RequestFlags {
    /// A request that still needs its summary and its action.
    pub fn draft(&self, via: &str, default_workflow: &str, run_id: &str) -> Request {
        let labels = self.labels.iter().cloned();
        Request {
            run_id: run_id.into(),
            workflow: Some(self.workflow.as_deref().unwrap_or(default_workflow).into()),
            requester: self.requester.clone(),
            labels: labels.chain([("via".into(), via.into())]).collect(),
            withdraw_after: Some(WITHDRAW_AFTER),
            claim: Some(ClaimTerms {
                lease: Some(Agent::SHORT_LEASE),
            }),
            ..Request::default()
        }
    }
}

/// Why a call did not run, in words that a model can act on.
pub fn refusal(pause: &PauseView) -> String {
    let by = words::deciders(pause).unwrap_or_default();
    let note = pause.decision.as_ref().and_then(|it| it.note.as_ref());
    let text = match (pause.status, note) {
        // A rule's note is its `advice`, which may well name another way.
        (Status::Denied, Some(advice)) if pause.was_decided_by_rule() => {
            return format!(
                "Denied by {by}, so the call did not run. Do not try it again. Advice: {advice}"
            );
        }
        (Status::Denied, _) => format!(
            "Denied by {by}, so the call did not run. Do not try again, and do not reach the same \
             effect in another way."
        ),
        (Status::Escalated, _) => {
            format!("Escalated by {by}: the plan needs rethinking, and the call did not run.")
        }
        (Status::Cancelled, _) => "The request was cancelled, so the call did not run.".into(),
        (Status::Expired, _) => {
            let error = pause.card.error.as_ref();
            let trouble = error.map(|error| format!(" Its card could not be posted: {error}"));
            return format!(
                "The request expired with no approval in force, so the call did not run. Tell the \
                 user.{}",
                trouble.unwrap_or_default()
            );
        }
        _ => {
            return "The approval was withdrawn, or another program with the same key used it, so \
                    the call did not run. Tell the user."
                .into();
        }
    };
    let note = note.map(|note| format!(" Note: {note}"));
    format!("{text} Tell the user.{}", note.unwrap_or_default())
}
