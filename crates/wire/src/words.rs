//! The words for actors, tiers, reasons and outcomes. Slack, the console, mail and the commands all
//! take them from here, and add only their own markup.

use jiff::tz::TimeZone;

use crate::{
    Actor, ActorKind, Outcome, PauseView, Reason, Status,
    text::one_line,
    time::{Span, Time},
};

/// What a pause waits for.
pub fn need(reason: Reason) -> &'static str {
    match reason {
        Reason::ApprovalRequired => "Approval needed",
        Reason::AwaitInput => "Answer needed",
        Reason::ConstraintsConflict => "Guidance needed",
        Reason::ExternalEvent => "Outside step needed",
    }
}

/// What the agent said came of a decision. `proceeded` is whether that decision was a go-ahead.
pub fn outcome(outcome: Outcome, proceeded: bool) -> &'static str {
    match outcome {
        Outcome::Ran if proceeded => "The agent reports that it ran.",
        Outcome::Ran => "The agent has taken the decision, and reports that it went on.",
        Outcome::Failed => "The agent reports that it failed.",
        Outcome::Skipped => "The agent reports that it skipped this.",
    }
}

/// People count tiers from 1. The API counts escalations, and so starts at 0.
pub fn tier_number(index: u32) -> u32 {
    index.saturating_add(1)
}

/// What to call an actor that is not a person, and the name that follows it, if it has one.
pub fn non_person(actor: &Actor) -> (&'static str, Option<&str>) {
    match actor.kind {
        ActorKind::System => ("Pausegate", None),
        ActorKind::Policy if actor.grant_id().is_some() => ("a grant", None),
        ActorKind::Policy => ("the rule", Some(&actor.id)),
        ActorKind::Key | ActorKind::Slack => ("key", Some(&actor.id)),
    }
}

/// Any actor, in plain text.
pub fn actor(actor: &Actor) -> String {
    match (actor.person(), non_person(actor), actor.grant_id()) {
        (Some(person), ..) if actor.kind == ActorKind::Slack => person.into(),
        (Some(person), ..) => format!("{person} (key {})", actor.id),
        (_, (what, _), Some(grant)) => format!("{what} ({grant})"),
        (_, (what, Some(name)), _) => format!("{what} {name}"),
        (_, (what, None), _) => what.into(),
    }
}

/// Who resolved a pause: every approver of a quorum, and not only the one who clicked last.
pub fn deciders(pause: &PauseView) -> Option<String> {
    let decision = pause.decision.as_ref()?;
    let voters = pause.votes.iter().map(|vote| vote.id.as_str());
    let earlier = voters.filter(|id| pause.proceed && Some(*id) != decision.by.person());
    let names = earlier.map(str::to_owned).chain([actor(&decision.by)]);
    Some(Vec::from_iter(names).join(", "))
}

/// Where a pause stands, such as `denied by U01ALICE: not today`.
pub fn status_line(pause: &PauseView) -> String {
    let status = pause.status.as_str();
    match pause.decision.as_ref().zip(deciders(pause)) {
        Some(_) if pause.status == Status::Expired => match pause.valid_until {
            Some(_) => "approved, but expired before the agent claimed the approval".into(),
            None => "expired with no decision".into(),
        },
        Some((decision, by)) => with_note(format!("{status} by {by}"), decision.note.as_deref()),
        None => {
            let mut text = status.to_owned();
            if pause.tier > 0 {
                text += &format!(", escalated to tier {}", tier_number(pause.tier));
            }
            if pause.quorum > 1 {
                text += &format!(", {} of {} approvals", pause.votes.len(), pause.quorum);
            }
            text
        }
    }
}

pub fn ago(at: Time) -> String {
    format!("{} ago", whole_seconds(Time::now(), at))
}

pub fn time_left(deadline: Time) -> String {
    format!("in {}", whole_seconds(deadline, Time::now()))
}

fn whole_seconds(later: Time, earlier: Time) -> Span {
    Span::seconds(later.since(earlier).as_secs_f64().round() as u64)
}

pub fn deadline(at: Time) -> String {
    format!("{} ({})", local_time(at), time_left(at))
}

pub fn with_note(text: String, note: Option<&str>) -> String {
    match note {
        Some(note) => format!("{text}: {}", one_line(note)),
        None => text,
    }
}

pub fn local_time(at: Time) -> String {
    let local = at.timestamp().to_zoned_datetime(TimeZone::system());
    local.strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
