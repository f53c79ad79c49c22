//! The methods that open, update and publish modals and Home tabs.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    blocks::Blocks,
    errors::{MethodResult, Refusal},
    limits::check_view,
    view::View,
    workspace::Workspace,
};

const LARGEST_VIEW_BYTES: usize = 250_000;
const DEEPEST_STACK: usize = 3;

impl Workspace {
    pub fn open_view(&mut self, args: &Value) -> MethodResult {
        let view = self.new_view(&args["view"], "modal")?;
        let user = self.exchange_trigger(args)?;
        self.modals.insert(user, vec![view.clone()]);
        Ok(json!({"view": view.to_slack()}))
    }

    pub fn push_view(&mut self, args: &Value) -> MethodResult {
        let user = self.exchange_trigger(args)?;
        self.push_modal(&user, &args["view"])
    }

    pub fn update_view(&mut self, args: &Value) -> MethodResult {
        let kind = args["view"]["type"].as_str().unwrap_or_default();
        let new = self.new_view(&args["view"], kind)?;
        let modals = self.modals.values_mut().flatten();
        let old = modals
            .chain(self.homes.values_mut())
            .find(|view| args["view_id"] == view.id)
            .ok_or("not_found")?;
        replace(old, new, &args["hash"])
    }

    pub fn publish_view(&mut self, args: &Value) -> MethodResult {
        let user = args["user_id"].as_str().unwrap_or_default();
        if !self.directory.users.contains_key(user) {
            return Err("user_not_found".into());
        }
        let new = self.new_view(&args["view"], "home")?;
        let old = self.homes.entry(user.to_owned()).or_insert(new.clone());
        replace(old, new, &args["hash"])
    }

    /// Does what the app's answer to a submission asks.
    pub fn settle_submission(&mut self, user: &str, view_id: &str, ack: &Value) -> MethodResult {
        let stack = self.modals.entry(user.to_owned()).or_default();
        match ack["response_action"].as_str() {
            None if ack.is_null() => stack.retain(|view| view.id != view_id),
            Some("clear") => stack.clear(),
            Some("push") => return self.push_modal(user, &ack["view"]),
            Some("update") => {
                return self.update_view(&json!({"view_id": view_id, "view": ack["view"]}));
            }
            Some("errors") => {
                if let Some(view) = stack.iter_mut().find(|view| view.id == view_id) {
                    view.errors = input_errors(view, &ack["errors"])?;
                }
            }
            _ => return Err(Refusal::invalid("unknown response_action")),
        }
        Ok(Value::Null)
    }

    fn push_modal(&mut self, user: &str, sent: &Value) -> MethodResult {
        let view = self.new_view(sent, "modal")?;
        let stack = self.modals.entry(user.to_owned()).or_default();
        if stack.len() >= DEEPEST_STACK {
            return Err("push_limit_reached".into());
        }
        stack.push(view.clone());
        Ok(json!({"view": view.to_slack()}))
    }

    fn new_view(&mut self, sent: &Value, kind: &str) -> Result<View, Refusal> {
        if sent.to_string().len() > LARGEST_VIEW_BYTES {
            return Err("view_too_large".into());
        }
        check_view(sent).map_err(Refusal::invalid)?;
        self.check_refused_types(&sent["blocks"])
            .map_err(Refusal::invalid)?;
        if sent["type"] != kind {
            return Err(Refusal::invalid(format!("type: must be {kind}")));
        }
        let mut fields = sent.as_object().cloned().unwrap_or_default();
        fields.remove("blocks");
        let hash = self.messages.next_ts();
        Ok(View {
            id: format!("V{}", hash.replace('.', "")),
            hash,
            blocks: Blocks::from_json(&sent["blocks"]),
            errors: BTreeMap::new(),
            fields: fields.into(),
        })
    }

    /// Spends a trigger id, and says whose it was.
    fn exchange_trigger(&mut self, args: &Value) -> Result<String, Refusal> {
        let id = args["trigger_id"].as_str().unwrap_or_default();
        let trigger = self.triggers.get_mut(id).ok_or("invalid_trigger_id")?;
        if trigger.used {
            return Err("exchanged_trigger_id".into());
        }
        if trigger.issued.elapsed() >= self.settings.trigger_lifetime {
            return Err("expired_trigger_id".into());
        }
        trigger.used = true;
        Ok(trigger.user.clone())
    }
}

fn replace(old: &mut View, new: View, expected_hash: &Value) -> MethodResult {
    if expected_hash.as_str().is_some_and(|hash| hash != old.hash) {
        return Err("hash_conflict".into());
    }
    *old = View {
        id: old.id.clone(),
        ..new
    };
    Ok(json!({"view": old.to_slack()}))
}

/// Slack shows an error only beside an input, so one that names any other block is lost.
fn input_errors(view: &View, errors: &Value) -> Result<BTreeMap<String, String>, Refusal> {
    let errors: BTreeMap<String, String> = serde_json::from_value(errors.clone())
        .map_err(|error| Refusal::invalid(format!("errors: {error}")))?;
    let is_input = |id: &str| {
        let mut blocks = view.blocks.json().iter();
        blocks.any(|block| block["type"] == "input" && block["block_id"] == id)
    };
    match errors.keys().find(|id| !is_input(id)) {
        Some(id) => Err(Refusal::invalid(format!("errors: {id:?} is no input"))),
        None => Ok(errors),
    }
}
