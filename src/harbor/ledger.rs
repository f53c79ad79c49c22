//! What the bridge must not forget: a note for each Harbor pause, by token, and its place in the
//! stream. These shapes are a released format: add fields, with defaults.

use pausegate_wire::{json::Raw, time::Time};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use ulid::Ulid;

use super::wire::{Identity, Row};
use crate::{
    gate::{Gate, Result},
    pause::StoredRequest,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub first_seen: Time,
    pub who: Identity,
    /// The run's id, which controls need. Older builds of Harbor give it only in `pause.requested`.
    pub run: Option<String>,
    pub reason: Option<String>,
    pub paused_at: Option<Time>,
    /// Whether `pause.list` has shown it. Events alone may be a replay of what is long over.
    pub was_listed: bool,
    pub row_payload: Option<Raw>,
    pub tool: Option<String>,
    pub why_gated: Option<String>,
    pub tags: Vec<String>,
    /// Only `tool.approval_requested` tells them.
    pub args: Option<Raw>,
    pub consent: Option<Consent>,
    /// Kept until `pause` is set, so that after a crash the very same request is repeated.
    pub request: Option<StoredRequest>,
    pub refused: Option<Refused>,
    pub pause: Option<Ulid>,
    pub is_answer_sent: bool,
    pub sent: Option<Sent>,
    pub ending: Option<Ending>,
}

/// What `tool.auth_required` asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Consent {
    pub source: Option<String>,
    pub url: Option<String>,
    pub scopes: Vec<String>,
}

/// The gate would not make the pause, under the config with this digest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refused {
    pub config: String,
    pub at: Time,
}

/// Written before a verdict leaves, and taken back only if it certainly did not arrive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    /// The attempt of the claim that last sent it.
    pub attempt: u32,
    pub times: u32,
    /// Harbor has it queued, so a second one could end the run.
    pub is_accepted: bool,
    /// Until then, it may yet take effect.
    pub settles_at: Time,
    /// What the last send got in place of an acceptance.
    #[serde(default)]
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ending {
    /// The decision as Harbor names it. `None` if the pause is only known to have left the list.
    pub decision: Option<String>,
    pub noticed_at: Time,
    /// How the pause's run ended, if it did so while the pause was open.
    pub run_end: Option<String>,
    /// Harbor goes on listing the pause of a run that has ended. The record stays for as long,
    /// since the pause would otherwise be taken for a new one.
    pub is_still_listed: bool,
}

impl Ending {
    /// Whether Harbor has said how it came about.
    pub fn is_explained(&self) -> bool {
        self.decision.is_some() || self.run_end.is_some()
    }
}

/// Sets what is not yet known. What a card has shown is never overwritten.
pub fn fill(known: &mut Option<String>, heard: Option<&String>) {
    if known.is_none() {
        *known = heard.filter(|text| !text.trim().is_empty()).cloned();
    }
}

impl Record {
    pub fn learn_from(&mut self, row: &Row) {
        self.was_listed = true;
        self.who.clone_from(&row.identity.who);
        self.paused_at = row.paused_at.or(self.paused_at);
        fill(&mut self.run, row.identity.run.as_ref());
        fill(&mut self.run, row.task_id.as_ref());
        fill(&mut self.reason, Some(&row.reason));
        let gate = row.gate();
        fill(&mut self.tool, gate.tool.as_ref());
        fill(&mut self.why_gated, gate.reason.as_ref());
        self.row_payload.clone_from(&row.payload);
    }

    pub fn end(&mut self, decision: Option<&String>, noticed_at: Time) -> &mut Ending {
        let ending = self.ending.get_or_insert(Ending {
            noticed_at,
            ..Ending::default()
        });
        fill(&mut ending.decision, decision);
        ending
    }

    pub fn is_explained(&self) -> bool {
        self.ending.as_ref().is_some_and(Ending::is_explained)
    }

    /// Only what keeps an ended pause from being asked about again, and none of its content.
    pub fn tombstone(&self) -> Self {
        Self {
            first_seen: self.first_seen,
            who: self.who.clone(),
            was_listed: self.was_listed,
            sent: self.sent.clone(),
            ending: self.ending.clone(),
            ..Self::default()
        }
    }
}

pub struct Ledger<'a> {
    gate: &'a Gate,
    space: &'a str,
    changes: watch::Sender<()>,
}

const POSITIONS: &str = "harbor-stream";

impl<'a> Ledger<'a> {
    pub fn new(gate: &'a Gate, space: &'a str) -> Self {
        Self {
            gate,
            space,
            changes: watch::Sender::default(),
        }
    }

    /// Subscribe before reading, so that no change is missed in between.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub async fn get(&self, token: &str) -> Result<Option<Record>> {
        self.gate.shared().note(self.space, token).await
    }

    pub async fn all(&self) -> Result<Vec<(String, Record)>> {
        self.gate.shared().notes(self.space).await
    }

    /// Changes a record, or starts one, as one atomic step. If the record fails its check, Harbor is
    /// asked afresh, and so are the approvers.
    pub async fn update<T>(&self, token: &str, change: impl Fn(&mut Record) -> T) -> Result<T> {
        let update = |before: Option<&Record>| {
            let mut record = before.cloned().unwrap_or_else(|| Record {
                first_seen: self.gate.now(),
                ..Record::default()
            });
            let answer = change(&mut record);
            (record, answer)
        };
        let (answer, has_changed) = self
            .gate
            .shared()
            .update_note((self.space, token), update)
            .await?;
        if has_changed {
            self.changes.send_replace(());
        }
        Ok(answer)
    }

    pub async fn forget(&self, token: &str) -> Result<()> {
        self.gate
            .shared()
            .set_note::<Record>(self.space, token, None)
            .await
    }

    /// Zero, which replays everything, is always safe.
    pub async fn position(&self) -> u64 {
        let note = self.gate.shared().note::<u64>(POSITIONS, self.space).await;
        note.ok().flatten().unwrap_or(0)
    }

    pub async fn set_position(&self, sequence: u64) -> Result<()> {
        (self
            .gate
            .shared()
            .set_note(POSITIONS, self.space, Some(&sequence)))
        .await
    }
}
