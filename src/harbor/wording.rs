//! What a decision means to Harbor, and what Harbor's answer means to the approver.

use super::card;
use crate::{
    audit::ActorKind,
    base::text::shortened,
    pause::{Ack, Outcome, PauseView, Reason, Status},
};

/// Harbor takes 4,096 characters in a string, and 16 KiB in all.
const LONGEST_REASON: usize = 2000;

/// The control, which is also Harbor's word for the decision that it leads to.
pub fn method_of(pause: &PauseView) -> &'static str {
    match pause.status {
        Status::Approved => "approve",
        Status::Resumed => "resume",
        _ => "reject",
    }
}

pub fn why_not_to_send(pause: &PauseView) -> Option<&'static str> {
    let is_auto = (pause.decision.as_ref()).is_some_and(|it| it.by.kind == ActorKind::Policy);
    let lacks_args = (pause.labels.get(card::ARGUMENTS)).is_some_and(|label| label == "missing");
    if pause.proceed && pause.reason == Reason::ExternalEvent {
        Some("only Harbor resumes a pause that waits on something outside")
    } else if pause.proceed && is_auto && lacks_args {
        Some("a rule approved a call whose arguments are missing, so decide it in Harbor")
    } else {
        None
    }
}

/// Harbor has no field for the approver, so this names them.
pub fn reason_of(pause: &PauseView) -> String {
    let decision = pause.decision.as_ref();
    let voters: Vec<_> = pause.votes.iter().map(|vote| vote.id.as_str()).collect();
    let by = match decision.map(|decision| &decision.by) {
        _ if pause.status == Status::Approved && !voters.is_empty() => voters.join(", "),
        Some(by) if by.kind == ActorKind::Policy => format!("route {}", by.id),
        by => (by.map_or("system", |by| by.person().unwrap_or(&by.id))).to_owned(),
    };
    let note = decision.and_then(|decision| decision.note.as_ref());
    let note = note.map_or_else(String::new, |note| format!(": {note}"));
    let (status, id) = (pause.status.as_str(), pause.id);
    let reason = format!("{status} by {by} (Pausegate pause {id}){note}");
    shortened(&reason, LONGEST_REASON).into_owned()
}

pub fn answer_of(pause: &PauseView) -> Option<String> {
    let payload = pause.decision.as_ref()?.payload.as_ref()?.get();
    let text = serde_json::from_str::<Option<String>>(payload);
    (text.unwrap_or_else(|_| Some(payload.into()))).filter(|text| !text.trim().is_empty())
}

/// The ack for a pause that has ended in Harbor as `decision`, if Harbor said as what.
pub fn conclusion(pause: &PauseView, decision: Option<&str>, was_sent: bool) -> Ack {
    let ours = method_of(pause);
    let decision = decision.map(|decision| shortened(decision, 100));
    let closed_by_us = (pause.decision.as_ref())
        .is_some_and(|it| it.by.kind == ActorKind::Key && it.by.id == pause.key);
    let sending = if was_sent { "" } else { "; nothing was sent" };
    let (outcome, message) = match decision.as_deref() {
        _ if closed_by_us => (None, "Harbor ended this pause itself".into()),
        Some(theirs) if theirs == ours => {
            let outcome = if pause.proceed {
                Outcome::Ran
            } else {
                Outcome::Skipped
            };
            (Some(outcome), format!("Harbor confirmed {theirs}"))
        }
        Some(theirs) => {
            // Only a failure is sure to reach the card's thread.
            let is_harmless = !pause.proceed && matches!(theirs, "timeout" | "interrupted");
            let outcome = if is_harmless {
                Outcome::Skipped
            } else {
                Outcome::Failed
            };
            (
                Some(outcome),
                format!("Harbor resolved it as {theirs}, not as {ours}"),
            )
        }
        None => {
            let message = format!("it is no longer open in Harbor, which did not confirm {ours}");
            (Some(Outcome::Failed), message)
        }
    };
    let message = Some(format!("{message}{sending}"));
    Ack { outcome, message }
}
