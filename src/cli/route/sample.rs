//! A call to try a policy on, in any of the three forms that `route` takes.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow};
use pausegate_agent::hook;
use pausegate_wire::{
    json::{Object, Raw},
    text,
};
use serde::Deserialize;

use crate::pause::{Action, Request};

pub type Members = BTreeMap<String, Raw>;

/// A coding agent's call, without the rest of a client's event.
#[derive(Deserialize)]
struct Call {
    tool: String,
    args: Option<Raw>,
    cwd: Option<String>,
    project: Option<String>,
    home: Option<String>,
    client: Option<String>,
}

pub fn request(json: &str) -> anyhow::Result<Request> {
    let members: Members = serde_json::from_str(json).unwrap_or_default();
    let has = |name: &str| members.contains_key(name);
    if has("hook_event_name") || has("toolName") {
        return hook::request_of(None, json.as_bytes()).context("the sample is not a hook's event");
    }
    if has("tool") && !has("summary") && !has("run_id") {
        let call: Call = serde_json::from_str(json).context("the sample is not a call")?;
        return Ok(call.into());
    }
    let Object(request) = serde_json::from_str(json).map_err(|error| {
        let why = text::with_suggestion(&error.to_string());
        anyhow!("the sample is not a request: {why}")
    })?;
    Ok(request)
}

impl From<Call> for Request {
    fn from(call: Call) -> Self {
        let labels = [
            ("via", Some("hook".to_owned())),
            ("cwd", call.cwd),
            ("project", call.project),
            ("home", call.home),
            ("client", call.client),
        ];
        Self {
            run_id: "sample".into(),
            summary: call.tool.clone(),
            action: Some(Action {
                tool: call.tool,
                args: call.args.unwrap_or_else(Raw::null),
            }),
            labels: (labels.into_iter())
                .filter_map(|(name, value)| Some((name.to_owned(), value?)))
                .collect(),
            ..Self::default()
        }
    }
}
