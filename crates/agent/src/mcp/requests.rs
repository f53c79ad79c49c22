//! What the tools do. A go-ahead reaches the model only once it is claimed and acked, so that no
//! approval is given out twice.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use pausegate_wire::{PauseView, Request};
use tokio::time::Instant;

use super::result::ToolResult;
use crate::client::{Agent, Verdict};

/// Marks our requests. An ack deletes a checkpoint, so the key's other pauses are left alone.
pub const LABEL: (&str, &str) = ("via", "mcp");

pub async fn open(agent: &Agent, request: &Request) -> anyhow::Result<ToolResult> {
    agent.check_address().await?;
    let pause = agent.create(request).await?;
    let id = pause.id;
    (result_by(agent, pause, Instant::now()).await)
        .with_context(|| format!("the request is pause_id {id}"))
}

pub async fn wait(agent: &Agent, id: &str, wait: Duration) -> anyhow::Result<ToolResult> {
    let end = Instant::now() + wait;
    result_by(agent, own(agent, id).await?, end).await
}

pub async fn cancel(agent: &Agent, id: &str, note: Option<&str>) -> anyhow::Result<ToolResult> {
    let id = own(agent, id).await?.id;
    Ok(ToolResult::withdrawn(&agent.withdraw(id, note).await?))
}

async fn own(agent: &Agent, id: &str) -> anyhow::Result<PauseView> {
    let id = (id.trim().parse().ok())
        .context("`pause_id` must be one that request_approval or ask_question gave")?;
    let pause = agent.get(id).await?;
    ensure!(
        pause.labels.get(LABEL.0).is_some_and(|via| via == LABEL.1),
        "this pause was not made by these tools"
    );
    Ok(pause)
}

async fn result_by(agent: &Agent, pause: PauseView, end: Instant) -> anyhow::Result<ToolResult> {
    Ok(match agent.wait(pause, Some(end), |_| {}).await? {
        Verdict::GoAhead(claim) => ToolResult::claimed(&claim.pause),
        Verdict::Refused(pause) | Verdict::Undecided(pause) => ToolResult::unclaimed(&pause),
        Verdict::Stopped | Verdict::RunCancelled => bail!("an operator has ended this run"),
    })
}
