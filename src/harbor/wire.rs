//! What Harbor sends. Its builds differ, so nearly everything is optional.

use pausegate_wire::{
    json::{Raw, null_as_default},
    time::Time,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    pub tenant: String,
    pub user: String,
    #[serde(deserialize_with = "null_as_default")]
    pub session: String,
}

/// The `data` of an event.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Event {
    pub occurred_at: Option<Time>,
    pub tenant: String,
    pub user: String,
    pub session: String,
    pub run: Option<String>,
    pub payload: Payload,
}

impl Event {
    /// An event that cannot be read comes out empty.
    pub fn read(data: &str) -> Self {
        let mut event: Self = serde_json::from_str(data).unwrap_or_default();
        if let Some(wrapped) = event.payload.data.take() {
            event.payload = *wrapped;
        }
        event
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Payload {
    /// A replay from Harbor's durable event log has the whole payload in here.
    data: Option<Box<Payload>>,
    pub token: Option<String>,
    pub pause_token: Option<String>,
    pub reason: Option<String>,
    pub decision: Option<String>,
    pub tool: Option<String>,
    pub tags: Option<Vec<String>>,
    pub args_summary: Option<Raw>,
    pub source_name: Option<String>,
    #[serde(rename = "AuthorizeURL")]
    pub authorize_url: Option<String>,
    pub scopes: Option<Vec<String>>,
    /// The run id. The events that end a run have it only here.
    #[serde(rename = "TaskID")]
    pub task_id: Option<String>,
    pub error_code: Option<String>,
}

impl Payload {
    /// The arguments, out of the `{tool, args}` that Harbor wraps them in.
    pub fn args(&self) -> Option<Raw> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Wrapped {
            args: Raw,
            #[serde(rename = "tool")]
            _tool: String,
        }

        let summary = self.args_summary.as_ref()?;
        let wrapped = serde_json::from_str::<Wrapped>(summary.get());
        Some(wrapped.map_or_else(|_| summary.clone(), |wrapped| wrapped.args))
    }
}

/// A page of `pause.list`.
#[derive(Deserialize)]
pub struct Page {
    #[serde(deserialize_with = "null_as_default")]
    pub snapshots: Vec<Row>,
    pub page_count: u32,
    pub total_rows: u64,
    #[serde(default)]
    pub truncated: bool,
}

#[derive(Deserialize)]
pub struct Row {
    pub token: String,
    pub reason: String,
    pub state: String,
    pub identity: RowIdentity,
    pub paused_at: Option<Time>,
    pub payload: Option<Raw>,
    pub task_id: Option<String>,
    pub available: Option<bool>,
}

#[derive(Deserialize)]
pub struct RowIdentity {
    #[serde(flatten)]
    pub who: Identity,
    pub run: Option<String>,
}

/// What a row's payload says of a gate.
#[derive(Default, Deserialize)]
pub struct GateRow {
    pub tool: Option<String>,
    pub reason: Option<String>,
}

impl Row {
    pub fn is_open(&self) -> bool {
        self.state == "paused" && self.available != Some(false)
    }

    pub fn gate(&self) -> GateRow {
        let payload = self.payload.as_ref().map_or("", Raw::get);
        serde_json::from_str(payload).unwrap_or_default()
    }
}
