//! What the event stream tells. Events carry no arguments: readers fetch the pause for those.

use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

use super::{Message, Run};
use crate::{
    audit::{Entry, EventName, Family},
    pause::{Reason, RunName, State, Status},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub kind: EventName,
    pub at: Time,
    pub key: Option<String>,
    pub run_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workflow: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub pause_id: Option<Ulid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Message>,
}

impl Event {
    /// The event that goes with an audit entry, if it is one that readers follow.
    pub fn of(entry: &Entry, pause: Option<&State>) -> Option<Self> {
        let (kind, status) = match (entry.event.ending(), entry.event.family()) {
            (Some(status), _) => (EventName::PauseResolved, Some(status)),
            (_, Family::Other) => return None,
            _ if entry.event == EventName::HandbackClaimed => return None,
            // `pause` is the state after the whole change, which may have resolved it too.
            (_, Family::Pause) => (entry.event.clone(), Some(Status::Pending)),
            (_, Family::Handback | Family::Run | Family::Workflow) => {
                (entry.event.clone(), pause.map(|state| state.status))
            }
        };
        Some(Self {
            kind,
            at: entry.at,
            key: entry.key.clone(),
            run_id: entry.run_id.clone(),
            workflow: entry.workflow.clone(),
            pause_id: entry.pause_id,
            status,
            reason: pause.map(|state| state.reason),
            summary: entry.summary.clone(),
            message: None,
        })
    }

    pub fn message(run: &Run, message: Message, at: Time) -> Self {
        Self {
            key: Some(run.name.key.clone()),
            run_id: Some(run.name.id.clone()),
            workflow: run.workflow.clone(),
            message: Some(Message {
                held: false,
                ..message
            }),
            ..Self::bare(EventName::RunMessage, at)
        }
    }

    /// Tells a reader that events were missed, and that it should reconcile against the lists.
    pub fn gap(at: Time) -> Self {
        Self::bare(EventName::StreamGap, at)
    }

    fn bare(kind: EventName, at: Time) -> Self {
        Self {
            kind,
            at,
            key: None,
            run_id: None,
            workflow: None,
            pause_id: None,
            status: None,
            reason: None,
            summary: None,
            message: None,
        }
    }

    pub fn run(&self) -> Option<RunName> {
        Some(RunName::new(self.key.as_deref()?, self.run_id.as_deref()?))
    }

    /// Whether one of its run's hand-backs may have changed, or become free to claim.
    pub fn affects_handbacks(&self) -> bool {
        use EventName::{PauseResolved, RunCancelled, RunResumed};
        self.kind.family() == Family::Handback
            || matches!(self.kind, PauseResolved | RunResumed | RunCancelled)
    }
}
