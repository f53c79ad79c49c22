//! `blocks.validate`, which judges Block Kit and needs no token.

use serde_json::{Value, json};

use super::blocks::Blocks;
use super::errors::{MethodResult, Refusal};
use super::limits::{check_message_blocks, check_view, length};
use super::workspace::Workspace;

const LONGEST: usize = 100_000;

impl Workspace {
    pub fn validate(&self, args: &Value) -> MethodResult {
        let given = ["blocks", "message", "view"].map(|name| (name, &args[name]));
        let given = Vec::from_iter(given.into_iter().filter(|(_, it)| !it.is_null()));
        let [(kind, payload)] = given[..] else {
            let detail = "must provide exactly one of `blocks`, `view`, or `message`";
            return Err(Refusal::invalid(detail));
        };
        if payload.is_string() || length(&payload.to_string()) > LONGEST {
            let detail = format!("`{kind}` must be JSON of at most {LONGEST} characters");
            return Err(Refusal::invalid(detail));
        }
        let blocks = if kind == "blocks" {
            payload
        } else {
            &payload["blocks"]
        };
        let checked = match kind {
            "message" if !payload["text"].is_null() => Err("text: additional property".into()),
            "view" => check_view(payload),
            _ => check_message_blocks(blocks),
        };
        match checked.and_then(|()| self.check_refused_types(blocks)) {
            Ok(()) => Ok(json!({})),
            Err(fault) => Err(Refusal::new(&format!("invalid_{kind}"), fault)),
        }
    }

    /// Applies `Settings::refused_blocks`.
    pub(super) fn check_refused_types(&self, blocks: &Value) -> Result<(), String> {
        match Blocks::from_json(blocks).find_type(&self.settings.refused_blocks) {
            Some((index, kind)) => Err(format!("blocks/{index}: unsupported type: {kind}")),
            None => Ok(()),
        }
    }
}

/// Its `errors` are objects, where the other methods have strings.
pub(super) fn errors(fault: &str) -> Value {
    let (pointer, message) = fault.split_once(": ").unwrap_or(("", fault));
    json!([{"code": "failed_constraint", "pointer": format!("/{pointer}"), "message": message}])
}
