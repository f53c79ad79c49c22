//! How each client wants to be answered.

use std::collections::BTreeMap;

use pausegate_wire::json::{Raw, Tree};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    dialect::Dialect,
    event::{Call, text_field},
};

/// An object's fields and one more that holds an edit, whose numbers `json!` would round.
#[derive(Serialize)]
struct WithEdit<'a> {
    #[serde(flatten)]
    fields: Value,
    #[serde(flatten)]
    edit: BTreeMap<&'a str, &'a Raw>,
}

impl Dialect {
    /// An edit that the client ignored would let the original run.
    pub fn takes_edits(self, call: &Call) -> bool {
        match self {
            // Copilot CLI also runs hooks in Claude Code's settings. It sends them no call id.
            Self::ClaudeCode | Self::Codex => call.id.is_some(),
            Self::Gemini | Self::Copilot => call.args.get().starts_with('{'),
            Self::Cursor => false,
        }
    }

    /// What to print when there is nothing to say.
    pub fn silence(self) -> &'static str {
        match self {
            Self::Cursor => "{}\n",
            _ => "",
        }
    }

    pub fn denial(self, reason: &str) -> Value {
        match self {
            Self::ClaudeCode | Self::Codex => json!({"hookSpecificOutput": {
                "hookEventName": "PreToolUse",
                "permissionDecision": "deny",
                "permissionDecisionReason": reason,
            }}),
            Self::Gemini => json!({"decision": "deny", "reason": reason}),
            Self::Cursor => {
                json!({"permission": "deny", "user_message": reason, "agent_message": reason})
            }
            Self::Copilot => {
                json!({"permissionDecision": "deny", "permissionDecisionReason": reason})
            }
        }
    }

    /// What to print for an approved call, or why this client cannot be told to run `edit`.
    pub fn approval(
        self,
        call: &Call,
        edit: Option<&Raw>,
        is_by_rule: bool,
    ) -> Result<String, String> {
        if let Some(edit) = edit.filter(|edit| !self.can_run(call, edit)) {
            return Err(format!(
                "The approver changed the arguments in a way that {} cannot take, so the call did \
                 not run. Ask again with these: {}",
                self.title(),
                edit.get()
            ));
        }
        let with_edit = |fields: Value, name| {
            let edit = edit.map(|edit| (name, edit)).into_iter().collect();
            Raw::of(&WithEdit { fields, edit }).compact()
        };
        let specific = |inner: Raw| format!("{{\"hookSpecificOutput\":{}}}\n", inner.get());
        let reason = "Approved in Pausegate";
        Ok(match self {
            // With `failClosed`, Cursor takes silence for a failure.
            Self::Cursor => format!("{}\n", json!({"permission": "allow"})),
            // An "allow" would skip the client's own prompt, which only a person may do.
            _ if is_by_rule => String::new(),
            // Codex takes an "allow" with no edit for a failure.
            Self::Codex | Self::Gemini if edit.is_none() => String::new(),
            Self::ClaudeCode | Self::Codex => specific(with_edit(
                json!({"hookEventName": "PreToolUse", "permissionDecision": "allow", "permissionDecisionReason": reason}),
                "updatedInput",
            )),
            Self::Gemini => specific(with_edit(
                json!({"hookEventName": "BeforeTool"}),
                "tool_input",
            )),
            Self::Copilot => {
                let fields =
                    json!({"permissionDecision": "allow", "permissionDecisionReason": reason});
                format!("{}\n", with_edit(fields, "modifiedArgs").get())
            }
        })
    }

    fn can_run(self, call: &Call, edit: &Raw) -> bool {
        let names = |args: &Raw| match args.tree() {
            Tree::Object(members) => members.into_iter().map(|(name, _)| name).collect(),
            _ => Vec::new(),
        };
        let (old, new) = (names(&call.args), names(edit));
        let keeps_all = old.iter().all(|name| new.contains(name));
        self.takes_edits(call)
            && match self {
                // It merges an edit into the original, so a field that was taken out would come back.
                Self::Gemini => keeps_all,
                // For these tools it reads `command` alone, and an edit without it is a failure.
                Self::Codex if ["Bash", "apply_patch"].contains(&call.tool.as_str()) => {
                    keeps_all && old.len() == new.len() && text_field(edit, "command").is_some()
                }
                _ => true,
            }
    }
}
