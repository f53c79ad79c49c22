//! What the tools do. A go-ahead reaches the model only once it is claimed and acked, so that no
//! approval is given out twice.

use std::time::Duration;

use anyhow::{Context, ensure};
use pausegate_wire::{Ack, Outcome, PauseView, Request, Status, time::Span};
use tokio::time::Instant;

use super::answer::Answer;
use crate::client::{Agent, Handover};

/// Marks our requests. An ack deletes a checkpoint, so the key's other pauses are left alone.
const LABEL: (&str, &str) = ("via", "mcp");
/// The ack follows the claim at once.
const LEASE: Span = Span::seconds(15);
/// How long each step may be tried through an outage.
const PATIENCE: Duration = Duration::from_secs(4);

fn soon() -> Instant {
    Instant::now() + PATIENCE
}

pub struct Desk {
    agent: Agent,
    template: Request,
}

impl Desk {
    pub fn new(agent: Agent, mut template: Request) -> Self {
        template.labels.insert(LABEL.0.into(), LABEL.1.into());
        Self { agent, template }
    }

    /// A request with what the operator set, for a tool to fill in.
    pub fn draft(&self) -> Request {
        self.template.clone()
    }

    pub async fn open(&self, request: &Request) -> anyhow::Result<Answer> {
        let pause = self.agent.create(request, soon()).await?;
        let handed = self.hand_over(&pause, Duration::ZERO).await;
        handed.with_context(|| format!("the request is pause_id {}", pause.id))
    }

    pub async fn wait(&self, id: &str, wait: Duration) -> anyhow::Result<Answer> {
        let end = Instant::now() + wait;
        let left = || end.saturating_duration_since(Instant::now());
        let mut pause = self.own(id).await?;
        while pause.status == Status::Pending && !left().is_zero() {
            // In short polls, so that a retry after an outage does not start the whole wait anew.
            let poll = left().min(PATIENCE);
            pause = self.agent.look(pause.id, poll, end).await?;
        }
        self.hand_over(&pause, left()).await
    }

    pub async fn cancel(&self, id: &str, note: Option<&str>) -> anyhow::Result<Answer> {
        let id = self.own(id).await?.id;
        let pause = self.agent.cancel(id, note, soon()).await?;
        let skipped = Some(Outcome::Skipped);
        let taken = self.take(&pause, Duration::ZERO, skipped).await?;
        Ok(Answer::withdrawn(match &taken {
            Handover::Ours(claim) => &claim.pause,
            _ => &pause,
        }))
    }

    async fn own(&self, id: &str) -> anyhow::Result<PauseView> {
        let id = (id.trim().parse().ok())
            .context("`pause_id` must be one that request_approval or ask_question gave")?;
        let pause = self.agent.look(id, Duration::ZERO, soon()).await?;
        ensure!(
            pause.labels.get(LABEL.0).is_some_and(|via| via == LABEL.1),
            "this pause was not made by these tools"
        );
        Ok(pause)
    }

    async fn hand_over(&self, pause: &PauseView, wait: Duration) -> anyhow::Result<Answer> {
        let (wait, outcome) = match pause.status {
            Status::Pending => return Ok(Answer::unclaimed(pause)),
            // We never learn whether the model acted.
            Status::Approved | Status::Resumed => (wait, None),
            _ => (Duration::ZERO, Some(Outcome::Skipped)),
        };
        Ok(match self.take(pause, wait, outcome).await? {
            Handover::Ours(claim) => Answer::claimed(&claim.pause),
            Handover::Gone(latest) => Answer::unclaimed(&latest),
            Handover::NotYet => Answer::unclaimed(pause),
        })
    }

    async fn take(
        &self,
        pause: &PauseView,
        wait: Duration,
        outcome: Option<Outcome>,
    ) -> anyhow::Result<Handover> {
        let handover = self.agent.claim(pause.id, LEASE, wait, soon()).await?;
        if let Handover::Ours(claim) = &handover {
            let ack = Ack {
                outcome,
                message: None,
            };
            self.agent.ack(&claim.token, &ack, soon()).await?;
        }
        Ok(handover)
    }
}
