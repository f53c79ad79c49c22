//! A decision in the form that an interrupt expects. The Python package gives the same.

use pausegate_wire::json::Raw;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use ulid::Ulid;

use super::server::Interrupt;
use crate::{
    audit::ActorKind,
    pause::{PauseView, Status},
};

/// The question, if the graph made this interrupt with the Python package's `ask()`.
pub fn asked(interrupt: &Interrupt) -> Option<&Value> {
    let only_entry = interrupt.value.as_object().filter(|map| map.len() == 1);
    only_entry?.get("pausegate")
}

/// Whether this interrupt needs a decision that nobody made. The agent writes the request, so
/// neither its own resume, nor a cancel or an expiry that it brought about, counts as one.
pub fn needs_person(pause: &PauseView, interrupt: &Interrupt) -> Result<bool, String> {
    let is_decided = pause
        .decision
        .as_ref()
        .is_some_and(|decision| match decision.by.kind {
            ActorKind::Slack => true,
            ActorKind::Key => decision.by.id != pause.key,
            ActorKind::Policy => pause.proceed,
            ActorKind::System => false,
        });
    let asked = asked(interrupt);
    let is_safe = match pause.proceed {
        // The graph itself says that it waits on something outside.
        true => asked.is_some_and(|asked| asked["reason"] == "external_event"),
        false => asked.is_some() || Review::of(interrupt)?.is_some(),
    };
    Ok(!is_decided && !is_safe)
}

/// The value to resume with. `None` if the decision is a refusal, and this interrupt could mistake
/// any value for an approval.
pub fn answer(
    pause: &PauseView,
    interrupt: &Interrupt,
    send_refusals: bool,
) -> Result<Option<Raw>, String> {
    if let Some(review) = Review::of(interrupt)? {
        return review.answer(pause);
    }
    let asked = asked(interrupt);
    // Any answer would look like a yes to `if interrupt(...)`.
    if !pause.proceed && asked.is_none() && !send_refusals {
        return Ok(None);
    }
    let action = asked.and_then(|asked| asked.get("action"));
    if pause.proceed && action.is_some_and(|action| !action.is_null() && *action != shown(pause)) {
        return Err(NOT_WHAT_WAS_SHOWN.into());
    }
    let decision = pause.decision.as_ref();
    Ok(Some(Raw::of(&ResumeValue {
        status: pause.status,
        proceed: pause.proceed,
        note: decision.and_then(|decision| decision.note.as_deref()),
        args: edited_args(pause),
        payload: decision.and_then(|decision| decision.payload.as_ref()),
        pause_id: pause.id,
        action,
    })))
}

const NOT_WHAT_WAS_SHOWN: &str =
    "the interrupt asks to run something other than the pause's `action`, so it was not answered";

#[derive(Serialize)]
struct ResumeValue<'a> {
    status: Status,
    proceed: bool,
    note: Option<&'a str>,
    args: Option<&'a Raw>,
    payload: Option<&'a Raw>,
    pause_id: Ulid,
    /// Lets `ask()` notice that its node, run again, now asks for something else.
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<&'a Value>,
}

fn shown(pause: &PauseView) -> Value {
    serde_json::to_value(&pause.action).unwrap_or_default()
}

fn edited_args(pause: &PauseView) -> Option<&Raw> {
    pause.decision.as_ref()?.args.as_ref()
}

/// An interrupt of LangChain's `HumanInTheLoopMiddleware`. It saves a decision before checking it,
/// and one that it does not allow breaks the thread for good, so only allowed ones are sent.
pub struct Review {
    calls: Vec<Call>,
    is_batch: bool,
}

#[derive(Serialize, Deserialize)]
struct Call {
    name: String,
    args: Value,
    #[serde(skip)]
    allowed: Vec<String>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Decision<'a> {
    Approve,
    Edit { edited_action: Edited<'a> },
    Reject { message: String },
    Respond { message: String },
}

#[derive(Serialize)]
struct Edited<'a> {
    name: &'a str,
    args: Raw,
}

impl Review {
    pub fn of(interrupt: &Interrupt) -> Result<Option<Self>, String> {
        #[derive(Deserialize)]
        struct Batch {
            action_requests: Vec<Call>,
            review_configs: Vec<Rule>,
        }
        #[derive(Deserialize)]
        struct Rule {
            action_name: String,
            allowed_decisions: Vec<String>,
        }

        let (value, schema) = (&interrupt.value, &interrupt.response_schema);
        let unreadable = |_| "the middleware's interrupt has a shape that is not known".to_owned();
        if value["type"] == "tool_approval" {
            let mut call = Call::deserialize(value).map_err(unreadable)?;
            let several = schema["discriminator"]["mapping"].as_object();
            let one = schema["properties"]["type"]["const"].as_str();
            (call.allowed).extend(several.into_iter().flat_map(|kinds| kinds.keys().cloned()));
            call.allowed.extend(one.map(str::to_owned));
            let (calls, is_batch) = (vec![call], false);
            return Ok(Some(Self { calls, is_batch }));
        }
        if value.get("action_requests").is_none() || value.get("review_configs").is_none() {
            return Ok(None);
        }
        let batch = Batch::deserialize(value).map_err(unreadable)?;
        let (mut calls, is_batch) = (batch.action_requests, true);
        for call in &mut calls {
            let rule = (batch.review_configs.iter()).find(|rule| rule.action_name == call.name);
            call.allowed = rule.map_or(Vec::new(), |rule| rule.allowed_decisions.clone());
        }
        Ok(Some(Self { calls, is_batch }))
    }

    /// The fields of a card whose decision `answer` will take.
    pub fn card(&self) -> Value {
        let names: Vec<_> = self.calls.iter().map(|call| call.name.as_str()).collect();
        let tool = names.join(",");
        let summary = format!("Call {tool}");
        let [call] = self.calls.as_slice() else {
            return json!({"summary": summary, "action": {"tool": tool, "args": self.calls}});
        };
        if call.allows("respond") && !call.allows("approve") && !call.allows("edit") {
            let detail = call.args.to_string();
            return json!({"summary": summary, "step": tool, "reason": "await_input", "detail": detail});
        }
        let (action, editable) = (
            json!({"tool": tool, "args": call.args}),
            call.allows("edit"),
        );
        json!({"summary": summary, "step": tool, "action": action, "editable": editable})
    }

    fn answer(&self, pause: &PauseView) -> Result<Option<Raw>, String> {
        #[derive(Serialize)]
        struct Batch<'a> {
            decisions: Vec<Decision<'a>>,
        }

        if !pause.proceed && !self.calls.iter().all(|call| call.allows("reject")) {
            return Ok(None);
        }
        self.check_shown(pause)?;
        let decisions = self.calls.iter().map(|call| call.decision(pause));
        let decisions = decisions.collect::<Result<Vec<_>, _>>()?;
        Ok(Some(match self.is_batch {
            true => Raw::of(&Batch { decisions }),
            false => Raw::of(&decisions.first()),
        }))
    }

    /// An approval counts only for the calls that its card showed.
    fn check_shown(&self, pause: &PauseView) -> Result<(), String> {
        let shown = shown(pause);
        let is_shown = match self.calls.as_slice() {
            _ if !pause.proceed => true,
            [_] if pause.status == Status::Resumed => true,
            [call] => shown == json!({"tool": call.name, "args": call.args}),
            _ if pause.status == Status::Resumed || edited_args(pause).is_some() => {
                return Err(
                    "a batch of several tool calls takes no edit and no answer: \
                            use interrupt_mode=\"per_call\""
                        .into(),
                );
            }
            calls => shown["args"] == json!(calls),
        };
        is_shown.then_some(()).ok_or(NOT_WHAT_WAS_SHOWN.into())
    }
}

impl Call {
    fn allows(&self, kind: &str) -> bool {
        self.allowed.iter().any(|allowed| allowed == kind)
    }

    fn decision(&self, pause: &PauseView) -> Result<Decision<'_>, String> {
        let decision = pause.decision.as_ref();
        let (name, edited) = (&self.name, edited_args(pause));
        match pause.status {
            Status::Approved if edited.is_none() && self.allows("approve") => Ok(Decision::Approve),
            Status::Approved if self.allows("edit") => {
                let args = edited.cloned().unwrap_or_else(|| Raw::of(&self.args));
                let edited_action = Edited { name, args };
                Ok(Decision::Edit { edited_action })
            }
            Status::Resumed if self.allows("respond") => {
                let payload = decision.and_then(|decision| decision.payload.as_ref());
                let payload = payload.map_or("null", Raw::get);
                let message = serde_json::from_str(payload).unwrap_or_else(|_| payload.into());
                Ok(Decision::Respond { message })
            }
            Status::Approved | Status::Resumed => Err(format!(
                "the middleware allows only {:?} for this call",
                self.allowed
            )),
            refused => {
                let note = decision.and_then(|decision| decision.note.as_ref());
                let note = note.map_or_else(String::new, |note| format!(": {note}"));
                let message = format!("The request was {}{note}", refused.as_str());
                Ok(Decision::Reject { message })
            }
        }
    }
}
