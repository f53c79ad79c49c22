//! From a new request to a refusal or a claimed approval, telling the person what changes.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use pausegate_wire::{CardState, HandbackState, PauseView, Status, time::Span, words};
use tokio::time::Instant;

use super::PATIENCE;
use crate::{
    client::{Agent, Claim, Handover},
    terminal::remark,
};

/// Only a resolution ends a poll early, so these are also how late other news can be.
const POLL: Duration = Duration::from_secs(15);
const POLL_FOR_CARD: Duration = Duration::from_secs(2);
/// How long past the deadline we look for a service that is away.
const GRACE: Duration = Duration::from_secs(15);

pub enum Answer {
    GoAhead(Box<Claim>),
    /// The approval passed its route's `valid_for` before it could be claimed.
    TooLate(Box<Claim>),
    No(Status),
}

pub async fn for_answer(agent: &Agent, pause: PauseView, lease: Span) -> anyhow::Result<Answer> {
    // By the service's clock alone, since ours may be off.
    let lifetime = pause.expires_at.map(|at| at.since(pause.created_at));
    let give_up = Instant::now() + lifetime.unwrap_or_default() + GRACE;
    let id = pause.id;
    let pause = (resolution(agent, pause, give_up).await)
        .with_context(|| format!("gave up on pause {id}, and ran nothing"))?;
    remark(words::status_line(&pause));
    match pause.status {
        Status::Approved => claim(agent, &pause, lease, give_up).await,
        status => Ok(Answer::No(status)),
    }
}

async fn resolution(
    agent: &Agent,
    mut pause: PauseView,
    give_up: Instant,
) -> anyhow::Result<PauseView> {
    if pause.status == Status::Pending {
        let until = pause.expires_at.map(words::deadline);
        let until = until.map_or(String::new(), |at| format!(" until {at}"));
        remark(format!("waiting for approval of {}{until}", pause.id));
    }
    while pause.status == Status::Pending {
        let wait = match pause.card.state {
            CardState::Queued => POLL_FOR_CARD,
            _ => POLL,
        };
        let latest = agent.look(pause.id, wait, give_up).await?;
        if latest.status == Status::Pending {
            tell_news(&pause, &latest);
        }
        pause = latest;
    }
    Ok(pause)
}

fn tell_news(before: &PauseView, now: &PauseView) {
    match (&before.card.error, &now.card.error) {
        (old, Some(error)) if old.as_ref() != Some(error) => remark(format!(
            "the card cannot be posted, so approvers have not seen it; still waiting: {error}"
        )),
        (Some(_), None) if now.card.state == CardState::Posted => remark("the card is now posted"),
        _ => {}
    }
    let status_line = words::status_line(now);
    if status_line != words::status_line(before) {
        remark(status_line);
    }
}

async fn claim(
    agent: &Agent,
    pause: &PauseView,
    lease: Span,
    give_up: Instant,
) -> anyhow::Result<Answer> {
    let mut wait = Duration::ZERO;
    loop {
        let until = give_up.max(Instant::now() + wait + PATIENCE);
        let handover = agent.claim(pause.id, lease, wait, until).await;
        match handover.context("cannot claim the approval, so nothing was run")? {
            Handover::Ours(claim) if claim.pause.status == Status::Expired => {
                remark(words::status_line(&claim.pause));
                return Ok(Answer::TooLate(claim));
            }
            Handover::Ours(claim) => {
                ensure!(
                    claim.pause.status == Status::Approved && claim.pause.edit.is_none(),
                    "what was approved is not what was asked for, so nothing was run"
                );
                return Ok(Answer::GoAhead(claim));
            }
            Handover::NotYet if wait.is_zero() => {
                remark("the run is on hold, or busy with another claim; waiting for it");
                wait = POLL;
            }
            Handover::NotYet => {}
            Handover::Gone(pause) if pause.handback.state == HandbackState::Failed => {
                let said = "the approval was withdrawn".into();
                remark(words::with_note(said, pause.handback.message.as_deref()));
                return Ok(Answer::No(Status::Cancelled));
            }
            Handover::Gone(_) => bail!(
                "another worker with this key took the approval, so nothing was run here: \
                 give scripts a key of their own"
            ),
        }
    }
}
