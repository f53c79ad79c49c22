//! What a decision means to Harbor, and what Harbor's answer means to the approver.

use pausegate_wire::text::shortened;

use super::{
    card,
    ledger::{Ending, Sent},
};
use crate::{
    audit::ActorKind,
    display::words,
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
        Some(by) if by.kind == ActorKind::Policy => words::actor(by),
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

/// From the type and the error code of the event that ends a run. Harbor reports a run that was
/// cancelled while it was parked as one that failed.
pub fn how_run_ended(kind: &str, error_code: Option<&str>) -> String {
    let how = kind.trim_start_matches("task.");
    match error_code {
        None | Some("") => how.into(),
        Some("cancelled") => "cancelled".into(),
        Some(code) => format!("{how}, {}", shortened(code, 100)),
    }
}

/// The note with which a pause is cancelled here, once it has ended in Harbor.
pub fn closing_note(ending: &Ending) -> String {
    match (&ending.decision, &ending.run_end) {
        (Some(decision), _) => format!("resolved in Harbor: {}", shortened(decision, 100)),
        (None, Some(how)) => format!("the run ended in Harbor: {how}"),
        (None, None) => "no longer open in Harbor, which did not say why".into(),
    }
}

/// Why the bridge gives up on a verdict that has left, while Harbor still lists the pause.
pub fn why_unconfirmed(sent: &Sent, is_gated_tool: bool) -> String {
    let cause = match (sent.is_accepted, &sent.error) {
        (true, _) if is_gated_tool => "Harbor accepted the verdict, but still lists the pause. \
            Harbor up to 1.2.0 never acts on a verdict for a gated tool: that needs 1.3.0 or later"
            .into(),
        (true, _) => "Harbor accepted the verdict, but still lists the pause".into(),
        (false, error) => format!(
            "Harbor acknowledged none of {} tries to send the verdict, and still lists the pause. \
             The last try ended with: {}",
            sent.times,
            error.as_deref().unwrap_or("no answer")
        ),
    };
    format!(
        "{cause}. A second verdict could end the run, so look at it in Harbor before you redeliver"
    )
}

/// The ack for a pause that has ended in Harbor.
pub fn conclusion(pause: &PauseView, ending: Option<&Ending>, was_sent: bool) -> Ack {
    let ours = method_of(pause);
    let decision = ending.and_then(|it| Some(shortened(it.decision.as_ref()?, 100)));
    let run_end = ending.and_then(|it| it.run_end.as_ref());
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
            let is_harmless = !pause.proceed && matches!(theirs, "timeout" | "interrupted");
            (
                Some(skipped_if(is_harmless)),
                format!("Harbor resolved it as {theirs}, not as {ours}"),
            )
        }
        None => {
            let message = match run_end {
                Some(how) => {
                    format!("the run ended in Harbor ({how}), which did not confirm {ours}")
                }
                None => format!("it is no longer open in Harbor, which did not confirm {ours}"),
            };
            // A run that completed may have gone on to do what was refused.
            let is_harmless = !pause.proceed && run_end.is_some_and(|how| how == "cancelled");
            (Some(skipped_if(is_harmless)), message)
        }
    };
    let message = Some(format!("{message}{sending}"));
    Ack { outcome, message }
}

/// `Skipped` if no harm was done, and otherwise `Failed`, because only a failure is sure to be
/// posted in the card's thread.
fn skipped_if(is_harmless: bool) -> Outcome {
    match is_harmless {
        true => Outcome::Skipped,
        false => Outcome::Failed,
    }
}
