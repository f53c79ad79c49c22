//! What the event stream tells. Events carry no arguments: readers fetch the pause for those.

use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

use super::{Caller, Message, Reason, Run, RunName, State, Status};
use crate::{audit::Entry, base::time::Time, policy::Masker};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    #[serde(rename = "type")]
    pub kind: String,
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
        let (family, what) = entry.event.split_once('.')?;
        let ended_as = Status::ALL
            .into_iter()
            .find(|status| family == "pause" && status.as_str() == what);
        let kind = match (family, what) {
            _ if ended_as.is_some() => "pause.resolved",
            ("handback", "claimed") => return None,
            ("pause" | "handback" | "run" | "workflow", _) => &entry.event,
            _ => return None,
        };
        let status = match family {
            "pause" => Some(ended_as.unwrap_or(Status::Pending)),
            _ => pause.map(|state| state.status),
        };
        Some(Self {
            kind: kind.into(),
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
            kind: "run.message".into(),
            at,
            key: Some(run.name.key.clone()),
            run_id: Some(run.name.id.clone()),
            workflow: run.workflow.clone(),
            message: Some(Message {
                held: false,
                ..message
            }),
            ..Self::default()
        }
    }

    /// Tells a reader that events were missed, and that it should reconcile against the lists.
    pub fn gap(at: Time) -> Self {
        Self {
            kind: "stream.gap".into(),
            at,
            ..Self::default()
        }
    }

    pub fn run(&self) -> Option<RunName> {
        Some(RunName::new(self.key.as_deref()?, self.run_id.as_deref()?))
    }

    /// The event as this caller may see it, if they may.
    pub fn seen_by(mut self, caller: &Caller, masker: &Masker) -> Option<Self> {
        if caller.agent().is_some() {
            return self
                .run()
                .is_some_and(|run| caller.owns(&run))
                .then_some(self);
        }
        [&mut self.run_id, &mut self.workflow]
            .into_iter()
            .flatten()
            .for_each(|text| masker.apply(text));
        if let Some(message) = &mut self.message {
            message.content = masker.json(&message.content);
        }
        Some(self)
    }
}
