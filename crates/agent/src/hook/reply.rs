//! How each client wants to be answered.

use std::collections::BTreeMap;

use pausegate_wire::{
    PauseView,
    json::{Raw, Tree},
    text, words,
};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Dialect, call::Call};

pub const WAITING: &str = "Pausegate: waiting for approval in Slack";
const APPROVED: &str = "Approved in Pausegate";
/// Clients cut a longer message, or put it in a file.
const LONGEST_EDIT_TOLD: usize = 4000;

pub enum Reply {
    /// With what to print, which may be nothing.
    Pass(String),
    /// With the reason, for the model.
    Block(String),
}

/// A line that Copilot CLI shows at once, and takes out before it reads the reply.
pub fn progress(message: &str) -> String {
    format!("{}\n", json!({"type": "progress", "message": message}))
}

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
    pub(super) fn takes_edits(self, call: &Call) -> bool {
        match self {
            // Copilot CLI also runs hooks in Claude Code's settings. It sends them no call id.
            Self::ClaudeCode | Self::Codex => call.id.is_some(),
            Self::Gemini | Self::Copilot => call.args.get().starts_with('{'),
            Self::Cursor => false,
        }
    }

    /// What to print when there is nothing to say.
    pub(super) fn silence(self) -> &'static str {
        match self {
            Self::Cursor => "{}\n",
            _ => "",
        }
    }

    pub(super) fn denial(self, reason: &str) -> Value {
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

    /// The reply for an approved call. An edit runs only if both the person at the terminal and the
    /// model can be told of it, since the clients go on showing the original call.
    pub(super) fn approval(self, call: &Call, pause: &PauseView, has_progress: bool) -> Reply {
        let Some(edit) = pause.decision.as_ref().and_then(|it| it.args.as_ref()) else {
            return Reply::Pass(self.allow(pause.was_decided_by_rule()));
        };
        let edit = edit.clone().compact();
        let by = (pause.edit.as_ref()).map_or("An approver".into(), |it| words::actor(&it.by));
        if !self.can_run(call, &edit) || (self == Self::Copilot && !has_progress) {
            return Reply::Block(format!(
                "{by} changed the arguments in a way that {} cannot take, so the call did not \
                 run. Tell the user, and ask again with these: {}",
                self.title(),
                edit.get()
            ));
        }
        let notice = text::one_line(&format!(
            "Pausegate: {by} edited this call. The original does not run. {} runs with these \
             arguments instead: {}",
            call.tool,
            text::shortened(edit.get(), LONGEST_EDIT_TOLD)
        ));
        let with_edit = |fields: Value, name| {
            let edit = [(name, &edit)].into();
            Raw::of(&WithEdit { fields, edit })
        };
        let mut allow = json!({
            "permissionDecision": "allow",
            "permissionDecisionReason": APPROVED,
            "additionalContext": notice,
        });
        let specific = match self {
            Self::Copilot => {
                let reply = with_edit(allow, "modifiedArgs");
                return Reply::Pass(format!("{}{}\n", progress(&notice), reply.get()));
            }
            // Gemini tells the model of an edit by itself.
            Self::Gemini => with_edit(json!({"hookEventName": "BeforeTool"}), "tool_input"),
            _ => {
                allow["hookEventName"] = "PreToolUse".into();
                with_edit(allow, "updatedInput")
            }
        };
        Reply::Pass(format!(
            "{{\"systemMessage\":{},\"hookSpecificOutput\":{}}}\n",
            Value::from(notice),
            specific.get()
        ))
    }

    fn allow(self, is_by_rule: bool) -> String {
        let mut allow =
            json!({"permissionDecision": "allow", "permissionDecisionReason": APPROVED});
        let reply = match self {
            // With `failClosed`, Cursor takes silence for a failure.
            Self::Cursor => json!({"permission": "allow"}),
            // An "allow" would skip the client's own prompt, which only a person may do.
            _ if is_by_rule => return String::new(),
            // Codex takes an "allow" with no edit for a failure.
            Self::Codex | Self::Gemini => return String::new(),
            Self::ClaudeCode => {
                allow["hookEventName"] = "PreToolUse".into();
                json!({"hookSpecificOutput": allow})
            }
            Self::Copilot => allow,
        };
        format!("{reply}\n")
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
                    let edit = serde_json::from_str::<Value>(edit.get()).unwrap_or_default();
                    let has_command = edit["command"].as_str().is_some_and(|it| !it.is_empty());
                    keeps_all && old.len() == new.len() && has_command
                }
                _ => true,
            }
    }
}
