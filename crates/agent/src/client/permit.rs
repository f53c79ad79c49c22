//! From a request to a go-ahead or a refusal, for the hook and the proxy. They stand between a model
//! and its tools, so each answer is in words that the model can act on.

use std::time::Duration;

use pausegate_wire::{Ack, ClaimTerms, Outcome, PauseView, Request, Status, time::Span};
use tokio::time::Instant;
use ulid::Ulid;

use super::{Agent, Claim, ClientError, Handover};

/// A process that was killed can run nothing, so the service then closes its card.
const WITHDRAW_AFTER: Span = Span::seconds(15);
/// The ack follows the claim at once, so that a long tool does not hold up the rest of its run.
const LEASE: Span = Span::seconds(10);
const POLL: Duration = Duration::from_secs(15);
/// Long enough for another call of the same run to be claimed and acked.
const TURN: Duration = Duration::from_millis(250);
/// How long a single step is tried through an outage.
const PATIENCE: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, ClientError>;

fn soon() -> Instant {
    Instant::now() + PATIENCE
}

/// What the operator says of every request. The model cannot change it.
#[derive(Clone, clap::Args)]
pub struct Asker {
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

impl Asker {
    /// A request that still needs its summary and its action.
    pub fn draft(&self, via: &str, default_workflow: &str, run_id: &str) -> Request {
        let labels = self.labels.iter().cloned();
        Request {
            run_id: run_id.into(),
            workflow: Some(self.workflow.as_deref().unwrap_or(default_workflow).into()),
            requester: self.requester.clone(),
            labels: labels.chain([("via".into(), via.into())]).collect(),
            withdraw_after: Some(WITHDRAW_AFTER),
            claim: Some(ClaimTerms { lease: Some(LEASE) }),
            ..Request::default()
        }
    }
}

pub enum Permit {
    /// Claimed and acked, so nobody else can be given it. The token can still report the outcome.
    Given(Box<Claim>),
    Refused(String),
    /// The time ran out first. The request stands, and can be waited for again.
    Undecided(Delay),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    NobodyDecided,
    RunHeld,
}

/// What operators have done to a run.
enum Control {
    None,
    Held(Ulid),
    Ended(String),
}

impl Agent {
    pub async fn ask(&self, request: &Request) -> Result<PauseView> {
        self.create_without_probe(request, soon()).await
    }

    /// Waits for the decision on `pause`, and for any hold on its run, until `end`.
    pub async fn permit(&self, pause: &PauseView, end: Instant) -> Result<Permit> {
        let left = || end.saturating_duration_since(Instant::now());
        let (mut pause, mut lifted_hold) = (pause.clone(), None);
        while pause.status == Status::Pending {
            match self.control(&pause, end.max(soon())).await? {
                Control::Ended(why) => {
                    self.withdraw(pause.id, "the run was stopped").await;
                    return Ok(Permit::Refused(why));
                }
                Control::Held(hold) => lifted_hold = Some(hold),
                Control::None => {}
            }
            pause = self.look(pause.id, left().min(POLL), end).await?;
            if pause.status == Status::Pending && left().is_zero() {
                return Ok(Permit::Undecided(Delay::NobodyDecided));
            }
        }
        if pause.status != Status::Approved {
            self.skip(pause.id, None).await;
            return Ok(Permit::Refused(refusal(&pause)));
        }

        let mut wait = TURN;
        let claim = loop {
            if let Some(lease) = pause.claim.take() {
                break Box::new(Claim {
                    token: lease.token,

                    pause: pause.clone(),
                });
            }
            match self.claim(pause.id, LEASE, wait, end.max(soon())).await? {
                Handover::Ours(claim) => break claim,
                Handover::Gone(_) => return Ok(Permit::Refused(TAKEN.into())),
                Handover::NotYet => {}
            }
            match self.control(&pause, end.max(soon())).await? {
                Control::Ended(why) => return Ok(Permit::Refused(why)),
                Control::Held(hold) => lifted_hold = Some(hold),
                Control::None => {}
            }
            if left().is_zero() {
                return Ok(Permit::Undecided(Delay::RunHeld));
            }
            wait = left().min(POLL);
        };
        // An approval can pass its route's `valid_for` while the run is held.
        let is_approved = claim.pause.status == Status::Approved;
        let ack = Ack {
            outcome: (!is_approved).then_some(Outcome::Skipped),
            message: None,
        };
        self.ack(&claim.token, &ack, soon()).await?;
        if let Some(hold) = lifted_hold {
            self.close(hold, &Ack::default()).await;
        }
        Ok(match is_approved {
            true => Permit::Given(claim),
            false => Permit::Refused(refusal(&claim.pause)),
        })
    }

    /// Whether work that `pause` allowed may take a further step now.
    pub async fn may_go_on(&self, pause: &PauseView) -> Result<bool> {
        Ok(matches!(self.control(pause, soon()).await?, Control::None))
    }

    async fn control(&self, pause: &PauseView, until: Instant) -> Result<Control> {
        let boundary = (self.boundary(&pause.run_id, pause.workflow.as_deref(), until)).await?;
        let is_stop = |hold: &PauseView| hold.hold.as_ref().is_some_and(|it| it.stop_id.is_some());
        Ok(match boundary.hold {
            _ if boundary.proceed => Control::None,
            Some(hold) if !is_stop(&hold) => Control::Held(hold.id),
            Some(_) => Control::Ended(STOPPED.into()),
            None => Control::Ended(CANCELLED.into()),
        })
    }

    /// Closes the card, and gives up an approval that came first. If this fails, the request's
    /// `withdraw_after` closes the card.
    pub async fn withdraw(&self, id: Ulid, why: &str) {
        if self.cancel(id, Some(why), Instant::now()).await.is_ok() {
            self.skip(id, Some(why)).await;
        }
    }

    /// Says what came of a permit.
    pub async fn report(
        &self,
        token: &str,
        outcome: Outcome,
        message: Option<String>,
    ) -> Result<()> {
        let outcome = Some(outcome);
        self.ack(token, &Ack { outcome, message }, soon()).await
    }

    async fn skip(&self, id: Ulid, why: Option<&str>) {
        let ack = Ack {
            outcome: Some(Outcome::Skipped),
            message: why.map(String::from),
        };
        self.close(id, &ack).await;
    }

    /// Acks a hand-back that runs nothing, so a failure changes no answer.
    async fn close(&self, id: Ulid, ack: &Ack) {
        if let Ok(Handover::Ours(claim)) = self.claim(id, LEASE, TURN, Instant::now()).await {
            let _ = self.ack(&claim.token, ack, soon()).await;
        }
    }
}

const STOPPED: &str = "An operator has stopped this workflow, so the call did not run. Do not try \
    again or use another tool. Tell the user.";
const CANCELLED: &str = "An operator has cancelled this session's run, so no more calls will run. \
    Tell the user to start a new session.";
const TAKEN: &str = "The approval was withdrawn, or another program with the same key used it, so \
    the call did not run. Tell the user.";

fn refusal(pause: &PauseView) -> String {
    let decision = pause.decision.as_ref();
    let by = decision.map_or("", |it| it.by.person().unwrap_or(&it.by.id));
    let mut text = match pause.status {
        Status::Denied => format!(
            "Denied by {}{by}, so the call did not run. Do not try again, and do not reach the \
             same effect in another way. Tell the user.",
            if pause.was_decided_by_rule() {
                "the rule "
            } else {
                ""
            }
        ),
        Status::Escalated => format!(
            "Escalated by {by}: the plan needs rethinking, and the call did not run. Tell the user."
        ),
        Status::Expired => {
            let mut text = "The request expired with no approval in force, so the call did not run. Tell the user.".to_owned();
            let trouble = pause.card.error.iter();
            text.extend(trouble.map(|error| format!(" Its card could not be posted: {error}")));
            return text;
        }
        _ => "The request was cancelled, so the call did not run. Tell the user.".into(),
    };
    text.extend(
        decision
            .and_then(|it| it.note.as_ref())
            .map(|note| format!(" Note: {note}")),
    );
    text
}
