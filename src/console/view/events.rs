//! Audit entries in plain words.

use maud::{Markup, html};

use super::text;
use crate::{
    audit::{Entry, Surface},
    pause::Status,
};

/// Each event with its colour and its name, in the order in which the search offers them.
pub const EVENTS: [(&str, &str, &str); 37] = [
    ("pause.approved", "good", "Approved"),
    ("pause.denied", "bad", "Denied"),
    ("pause.escalated", "info", "Escalated"),
    ("pause.expired", "warn", "Expired"),
    ("pause.resumed", "good", "Resumed"),
    ("pause.cancelled", "plain", "Cancelled"),
    ("decision.refused", "bad", "Attempt refused"),
    ("pause.requested", "plain", "Requested"),
    ("pause.voted", "good", "Approval counted"),
    ("pause.vote_voided", "warn", "Approval set aside"),
    ("pause.edited", "info", "Arguments edited"),
    ("pause.tier_raised", "info", "Sent to the next tier"),
    ("card.posted", "plain", "Card posted"),
    ("card.failed", "bad", "Card not posted"),
    ("handback.claimed", "plain", "Picked up"),
    ("handback.done", "plain", "Acknowledged"),
    ("handback.released", "warn", "Put back"),
    ("handback.failed", "bad", "Hand-back failed"),
    ("handback.requeued", "plain", "Sent again"),
    ("handback.abandoned", "warn", "Never acknowledged"),
    ("run.pausing", "warn", "Run held"),
    ("run.paused", "plain", "Run parked"),
    ("run.resumed", "plain", "Run resumed"),
    ("run.cancelled", "plain", "Run cancelled"),
    ("run.finished", "plain", "Run finished"),
    ("workflow.paused", "warn", "Workflow held"),
    ("workflow.resumed", "plain", "Workflow resumed"),
    ("message.listed", "plain", "Messages read"),
    ("message.rewritten", "info", "Message rewritten"),
    ("message.dropped", "info", "Message dropped"),
    ("message.injected", "info", "Message injected"),
    ("message.released", "plain", "Messages released"),
    ("policy.loaded", "info", "Rules loaded"),
    ("console.signed_in", "plain", "Signed in"),
    ("audit.rejected", "bad", "Forged entry rejected"),
    ("audit.damaged", "bad", "Log damaged"),
    ("audit.rolled_back", "bad", "Log rolled back"),
];

/// The colour and the name. An event that is not listed goes by its own.
pub fn words(entry: &Entry) -> (&'static str, &str) {
    let known = EVENTS.iter().find(|(event, ..)| *event == entry.event);
    known.map_or(("plain", &entry.event), |(_, tone, name)| (tone, name))
}

/// How the pause ended, if this entry ended it.
pub fn outcome(entry: &Entry) -> Option<Status> {
    let ending = entry.event.strip_prefix("pause.")?;
    (Status::ALL.into_iter()).find(|status| status.as_str() == ending)
}

pub fn place(surface: Surface) -> &'static str {
    match surface {
        Surface::Api => " through the API",
        Surface::Slack => " in Slack",
        Surface::Console => " in the console",
        Surface::Harbor => " through Harbor",
        Surface::System => "",
    }
}

/// An entry's `why`.
pub fn grounds(why: &str) -> Markup {
    html! {
        @match why.split_once(' ').unwrap_or((why, "")) {
            ("listed", "") => "Named on the list of approvers.",
            ("auto", "") => "The route decides by itself, with no person asked.",
            ("operator", "") => "Allowed as an operator.",
            ("owner", "") => "Allowed as the agent that asked.",
            ("system", "") => "Closed by Pausegate.",
            ("group", group) => { "A member of the approver group " code { (text::line(group)) } "." }
            ("email", email) => { "On the list of approvers as " (text::line(email)) "." }
            _ => (text::sentence(why)),
        }
    }
}

pub fn text_detail<'e>(entry: &'e Entry, name: &str) -> Option<&'e str> {
    entry.details.get(name)?.as_str()
}
