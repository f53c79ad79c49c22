//! A run: whether it is held, who is working on it, and the messages kept back from it.

use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

use super::{Caller, Code, Job, Refusal};
use crate::{
    audit::{Actor, Entry},
    base::{json::Raw, time::Time},
};

/// Run ids belong to their key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RunName {
    pub key: String,
    pub id: String,
}

impl RunName {
    pub fn new(key: &str, id: &str) -> Self {
        Self {
            key: key.into(),
            id: id.into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RunState {
    Running,
    Pausing,
    Paused,
    Finished,
    Cancelled,
}

impl RunState {
    pub fn is_held(self) -> bool {
        matches!(self, Self::Pausing | Self::Paused)
    }

    pub fn has_ended(self) -> bool {
        matches!(self, Self::Finished | Self::Cancelled)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub name: RunName,
    pub state: RunState,
    pub created_at: Time,
    pub updated_at: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workflow: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold_id: Option<Ulid>,
    /// The pause that is claimed, and the end of its lease.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<(Ulid, Time)>,
    /// Above zero after a resume too, until all of them are released.
    #[serde(default)]
    pub held_messages: usize,
    /// The held messages that operators wrote.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub injected: Vec<Ulid>,
    /// The workflow stop that an operator has lifted for this run alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exempt_from: Option<Ulid>,
}

impl Run {
    pub fn new(name: RunName, workflow: Option<String>, now: Time) -> Self {
        Self {
            name,
            state: RunState::Running,
            created_at: now,
            updated_at: now,
            workflow,
            step: None,
            hold_id: None,
            claim: None,
            held_messages: 0,
            injected: Vec::new(),
            exempt_from: None,
        }
    }

    pub fn entry(&self, event: &str, caller: &Caller, at: Time) -> Entry {
        Entry {
            key: Some(self.name.key.clone()),
            run_id: Some(self.name.id.clone()),
            workflow: self.workflow.clone(),
            pause_id: self.hold_id,
            ..caller.entry(event, at)
        }
    }

    pub fn check_live(&self) -> Result<(), Refusal> {
        match self.state.has_ended() {
            true => Err(Refusal::run_finished()),
            false => Ok(()),
        }
    }

    /// The end of a live lease on some pause other than `pause`.
    pub fn busy_until(&self, pause: Ulid, now: Time) -> Option<Time> {
        let (_, until) = self
            .claim
            .filter(|(other, until)| *other != pause && *until > now)?;
        Some(until)
    }

    pub fn is_stopped_by(&self, stop: &Stop) -> bool {
        self.exempt_from != Some(stop.id) && !self.state.has_ended()
    }

    /// Lets a held run go on. While its workflow is stopped, that makes it an exception.
    pub fn resume(
        &mut self,
        caller: &Caller,
        stop: Option<&Stop>,
        now: Time,
    ) -> (Entry, Option<Job>) {
        let entry = self.entry("run.resumed", caller, now);
        self.state = RunState::Running;
        self.hold_id = None;
        self.injected.clear();
        self.exempt_from = stop.map(|stop| stop.id);
        let release = Job::ReleaseMessages {
            run: self.name.clone(),
        };
        (entry, (self.held_messages > 0).then_some(release))
    }

    /// Ends the run. A cancelled one releases none of its held messages.
    pub fn end(&mut self, state: RunState, caller: &Caller, now: Time) -> (Entry, Job) {
        let cancelled = state == RunState::Cancelled;
        let mut entry = self.entry(
            if cancelled {
                "run.cancelled"
            } else {
                "run.finished"
            },
            caller,
            now,
        );
        if cancelled {
            entry.detail("messages_dropped", std::mem::take(&mut self.held_messages));
        }
        self.state = state;
        self.hold_id = None;
        self.injected.clear();
        (
            entry,
            Job::EndRun {
                run: self.name.clone(),
            },
        )
    }

    pub fn view(&self) -> RunView {
        RunView {
            key: self.name.key.clone(),
            run_id: self.name.id.clone(),
            workflow: self.workflow.clone(),
            step: self.step.clone(),
            state: self.state,
            hold_id: self.hold_id,
            held_messages: self.held_messages,
            created_at: self.created_at,
            updated_at: self.updated_at,
        }
    }
}

impl Refusal {
    pub fn run_finished() -> Self {
        Self::new(
            Code::RunFinished,
            "this run has finished or was cancelled: use a new run_id",
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Run)]
pub struct RunView {
    pub key: String,
    pub run_id: String,
    pub workflow: Option<String>,
    pub step: Option<String>,
    pub state: RunState,
    #[schema(value_type = Option<String>)]
    pub hold_id: Option<Ulid>,
    pub held_messages: usize,
    pub created_at: Time,
    pub updated_at: Time,
}

/// An operator's hold on a whole workflow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Stop {
    #[schema(value_type = String)]
    pub id: Ulid,
    pub workflow: String,
    pub by: Actor,
    pub at: Time,
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Message {
    #[schema(value_type = String)]
    pub id: Ulid,
    pub content: Raw,
    pub agent_id: Option<String>,
    pub at: Time,
    /// Who sent it, or last rewrote it.
    pub by: Actor,
    pub held: bool,
}
