//! What a person can do in Slack, and the payloads that it sends to the app.

use std::time::Instant;

use serde_json::{Map, Value, json};

use super::{
    blocks::Blocks,
    deliver::{Ack, Kind},
    directory::{User, ids},
    errors::{MethodResult, SendError},
    handle::StandIn,
    limits::length,
    messages::Message,
    view::View,
    workspace::{ResponseUrl, Trigger, Workspace},
};
use crate::random_token;

type Sent = Result<Ack, SendError>;

/// Something with buttons on it. The copy that is given is the one that is clicked, however stale.
#[derive(Clone, Copy)]
pub enum Surface<'a> {
    Message(&'a Message),
    View(&'a View),
}

impl<'a> From<&'a Message> for Surface<'a> {
    fn from(message: &'a Message) -> Self {
        Self::Message(message)
    }
}

impl<'a> From<&'a View> for Surface<'a> {
    fn from(view: &'a View) -> Self {
        Self::View(view)
    }
}

impl<'a> Surface<'a> {
    fn blocks(self) -> &'a Blocks {
        match self {
            Self::Message(message) => &message.blocks,
            Self::View(view) => &view.blocks,
        }
    }
}

#[derive(Clone)]
pub struct Person {
    slack: StandIn,
    user: User,
    replica: Option<usize>,
}

impl StandIn {
    /// Acts as this user. An id that the workspace does not know acts as a member.
    pub fn person(&self, id: &str) -> Person {
        let known = self.workspace().directory.users.get(id).cloned();
        Person {
            slack: self.clone(),
            user: known.unwrap_or_else(|| User::new(id, id)),
            replica: None,
        }
    }
}

impl Person {
    /// Sends what follows to one replica.
    pub fn via(mut self, replica: usize) -> Self {
        self.replica = Some(replica);
        self
    }

    /// Clicks the first button with this `action_id`.
    pub async fn click<'a>(&self, on: impl Into<Surface<'a>>, action_id: &str) -> Sent {
        self.operate(on.into(), None, action_id, None).await
    }

    /// Clicks the button with this value, or picks an option from a menu by its value or label.
    pub async fn choose<'a>(
        &self,
        on: impl Into<Surface<'a>>,
        action_id: &str,
        choice: &str,
    ) -> Sent {
        self.operate(on.into(), None, action_id, Some(choice)).await
    }

    /// [`Self::click`] or [`Self::choose`], within one block if that is named.
    pub async fn operate(
        &self,
        on: Surface<'_>,
        block_id: Option<&str>,
        action_id: &str,
        choice: Option<&str>,
    ) -> Sent {
        let action = on
            .blocks()
            .controls()
            .filter(|(block, _)| block_id.is_none_or(|wanted| wanted == *block))
            .filter(|(_, control)| control["action_id"] == action_id)
            .find_map(|(block, control)| action(block, control, choice));
        let Some(action) = action else {
            let choice = choice.map_or_else(String::new, |choice| format!(" with {choice:?}"));
            let left = on.blocks().action_ids();
            return Err(impossible(format!(
                "there is no control {action_id:?}{choice} here, only {left:?}"
            )));
        };
        let mut payload = self.interaction("block_actions");
        payload["actions"] = json!([action]);
        match on {
            Surface::View(view) => {
                payload["container"] = json!({"type": "view", "view_id": view.id});
                payload["view"] = view.to_slack();
            }
            Surface::Message(message) => {
                let channel = &message.channel;
                payload["container"] = json!({
                    "type": "message", "message_ts": message.ts, "channel_id": channel,
                    "is_ephemeral": message.only_for.is_some(),
                });
                payload["channel"] = json!({"id": channel, "name": self.channel_name(channel)});
                payload["state"] = json!({"values": {}});
                payload["response_url"] = json!(self.response_url(channel, Some(&message.ts)));
                if message.only_for.is_none() {
                    payload["message"] = message.to_slack();
                }
            }
        }
        self.send_interaction(&payload).await
    }

    /// Submits a modal. Each value goes to the input with that block id or action id; the other
    /// inputs keep what they start with.
    pub async fn submit(&self, modal: &View, values: &[(&str, &str)]) -> Sent {
        let mut payload = self.interaction("view_submission");
        payload["response_urls"] = json!([]);
        payload["view"] = modal.to_slack();
        payload["view"]["state"]["values"] = input_state(modal, values)?;
        // Only `app_installed_team_id` names our side in an outsider's submission.
        payload["team"]["id"] = json!(self.user.team());
        payload["view"]["team_id"] = json!(self.user.team());
        let ack = self.send_interaction(&payload).await?;
        self.apply_ack(&ack, |workspace| {
            workspace.settle_submission(&self.user.id, &modal.id, &ack.body)
        });
        Ok(ack)
    }

    /// Closes this person's topmost modal.
    pub fn close_modal(&self) {
        let close = |workspace: &mut Workspace| workspace.modals.get_mut(&self.user.id)?.pop();
        self.slack.change(close);
    }

    /// Types a line such as `/pausegate pending` in a channel. An answer in the ack is posted.
    pub async fn command(&self, channel: &str, line: &str) -> Sent {
        let line = line.trim();
        let (command, text) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let settings = self.slack.workspace().settings.clone();
        if settings
            .commands_of_later_apps
            .iter()
            .any(|taken| taken == command)
        {
            return Err(impossible(format!(
                "{command} went to an app that was installed later"
            )));
        }
        if command != settings.command {
            let ours = settings.command;
            return Err(impossible(format!("the only command here is {ours}")));
        }
        if self.user.outsider {
            return Err(impossible("people from other workspaces cannot use it"));
        }
        let text = text.trim().replace('&', "&amp;");
        let mut payload = json!({
            "token": "deprecated", "team_id": ids::TEAM, "team_domain": "sandbox",
            "channel_id": channel, "channel_name": self.channel_name(channel),
            "user_id": self.user.id, "user_name": self.user.name.to_lowercase(),
            "command": command, "text": text.replace('<', "&lt;").replace('>', "&gt;"),
            "api_app_id": ids::APP, "is_enterprise_install": "false",
            "response_url": self.response_url(channel, None), "trigger_id": self.trigger(),
        });
        if settings.is_org_wide() {
            payload["team_id"] = json!(self.user.team());
            payload["enterprise_id"] = json!(ids::ENTERPRISE);
            payload["is_enterprise_install"] = json!("true");
        }
        let ack = self.send(Kind::Command, &payload).await?;
        let reply = match &ack.body {
            Value::Null => return Ok(ack),
            Value::String(text) => json!({"text": text}),
            body => body.clone(),
        };
        self.apply_ack(&ack, |it| it.answer_person(channel, &self.user.id, &reply));
        Ok(ack)
    }

    /// Opens the app's Home tab.
    pub async fn open_home(&self) -> Sent {
        let now = jiff::Timestamp::now().as_second();
        let mut payload = json!({
            "type": "event_callback", "token": "deprecated", "team_id": ids::TEAM,
            "api_app_id": ids::APP, "event_id": format!("Ev{}", random_token()), "event_time": now,
            "event": {
                "type": "app_home_opened", "user": self.user.id, "tab": "home",
                "channel": format!("D{}", self.user.id), "event_ts": format!("{now}.000000"),
            },
        });
        if self.slack.workspace().settings.is_org_wide() {
            payload["team_id"] = json!(self.user.team());
            payload["enterprise_id"] = json!(ids::ENTERPRISE);
            payload["authorizations"] = json!([{"is_enterprise_install": true}]);
        }
        self.send(Kind::Event, &payload).await
    }

    /// Sends any interaction payload as it is.
    pub async fn send_interaction(&self, payload: &Value) -> Sent {
        self.send(Kind::Interaction, payload).await
    }

    /// A fresh `response_url` for this person, for a click on the message at `source_ts`.
    pub fn response_url(&self, channel: &str, source_ts: Option<&str>) -> String {
        let id = random_token();
        let url = format!("http://{}/respond/{id}", self.slack.address());
        let target = ResponseUrl {
            user: self.user.id.clone(),
            channel: channel.to_owned(),
            source_ts: source_ts.map(str::to_owned),
            issued: Instant::now(),
            uses: 0,
        };
        self.slack.workspace().response_urls.insert(id, target);
        url
    }

    /// A fresh `trigger_id` for this person.
    pub fn trigger(&self) -> String {
        let id = random_token();
        let trigger = Trigger {
            user: self.user.id.clone(),
            issued: Instant::now(),
            used: false,
        };
        self.slack.workspace().triggers.insert(id.clone(), trigger);
        id
    }

    async fn send(&self, kind: Kind, payload: &Value) -> Sent {
        self.slack.deliver(self.replica, kind, payload).await
    }

    /// Acts on the body of an ack, and records it as a call if Slack would refuse it.
    fn apply_ack(&self, ack: &Ack, act: impl FnOnce(&mut Workspace) -> MethodResult) {
        self.slack.change(|workspace| {
            if ack.status == 200
                && let Err(refusal) = act(workspace)
            {
                workspace.record("ack", &ack.body, Some(&refusal), false);
            }
        });
    }

    fn interaction(&self, kind: &str) -> Value {
        let name = self.user.name.to_lowercase();
        let mut payload = json!({
            "type": kind, "api_app_id": ids::APP, "token": "deprecated",
            "user": {"id": self.user.id, "username": name, "name": name, "team_id": self.user.team()},
            "team": {"id": ids::TEAM, "domain": "sandbox"},
            "enterprise": null, "is_enterprise_install": false, "trigger_id": self.trigger(),
        });
        if self.slack.workspace().settings.is_org_wide() {
            payload["team"] = Value::Null;
            payload["enterprise"] = json!({"id": ids::ENTERPRISE, "name": "Sandbox"});
            payload["is_enterprise_install"] = json!(true);
        }
        payload
    }

    fn channel_name(&self, id: &str) -> String {
        let workspace = self.slack.workspace();
        let channel = workspace.directory.channels.get(id);
        channel.map_or(id, |channel| &channel.name).to_owned()
    }
}

/// The entry of `actions` for using a control; none if it offers no such choice.
fn action(block_id: &str, control: &Value, choice: Option<&str>) -> Option<Value> {
    let now = jiff::Timestamp::now();
    let mut action = json!({
        "type": control["type"], "block_id": block_id, "action_id": control["action_id"],
        "action_ts": format!("{}.{:06}", now.as_second(), now.subsec_microsecond()),
    });
    if control["type"] != "button" {
        action["selected_option"] = option(control, choice?)?.clone();
        return Some(action);
    }
    for key in ["text", "value", "style", "url"] {
        if let Some(value) = control.get(key) {
            action[key] = value.clone();
        }
    }
    let chosen = choice.is_none_or(|choice| control["value"] == choice);
    chosen.then_some(action)
}

fn option<'a>(menu: &'a Value, choice: &str) -> Option<&'a Value> {
    let options = menu["options"].as_array()?;
    let by_value = options.iter().find(|option| option["value"] == choice);
    by_value.or_else(|| {
        options
            .iter()
            .find(|option| option["text"]["text"] == choice)
    })
}

/// `view.state.values`, after the checks that Slack makes before it submits.
fn input_state(modal: &View, values: &[(&str, &str)]) -> Result<Value, SendError> {
    let names = |block: &Value, name: &str| {
        block["block_id"] == name || block["element"]["action_id"] == name
    };
    let blocks = modal.blocks.json().iter();
    let mut inputs: Vec<_> = blocks.filter(|block| block["type"] == "input").collect();
    if modal.fields["submit"].is_null() {
        return Err(impossible("this modal has no submit button"));
    }
    // Scripts give an edit as JSON in `args`, which the app takes from a form of one input a field too.
    let as_json = json!({"block_id": "args", "element": {"type": "plain_text_input", "action_id": "args", "multiline": true}});
    if values.iter().any(|(name, _)| *name == "args")
        && inputs.iter().any(|block| {
            block["block_id"]
                .as_str()
                .is_some_and(|id| id.starts_with("field:"))
        })
    {
        inputs.push(&as_json);
    }
    for (name, _) in values {
        if !inputs.iter().any(|block| names(block, name)) {
            return Err(impossible(format!("this modal has no input {name:?}")));
        }
    }
    let mut state = Map::new();
    for block in inputs {
        let typed = values.iter().find(|(name, _)| names(block, name));
        let value = input_value(block, typed.map(|(_, value)| *value))?;
        let action_id = block["element"]["action_id"].as_str().unwrap_or("auto");
        let block_id = block["block_id"].as_str().unwrap_or_default();
        state.insert(block_id.to_owned(), json!({action_id: value}));
    }
    Ok(state.into())
}

fn input_value(block: &Value, typed: Option<&str>) -> Result<Value, SendError> {
    let element = &block["element"];
    let label = block["label"]["text"].as_str().unwrap_or_default();
    let value = typed
        .or(element["initial_value"].as_str())
        .or(element["initial_option"]["value"].as_str())
        .filter(|value| !value.is_empty());
    if value.is_none() && block["optional"] != true {
        return Err(impossible(format!("{label:?} is required")));
    }
    if element["type"] != "plain_text_input" {
        let unknown = || impossible(format!("{label:?} has no such option"));
        let chosen = value.map(|value| option(element, value).ok_or_else(unknown));
        return Ok(json!({"type": element["type"], "selected_option": chosen.transpose()?}));
    }
    let least = element["min_length"].as_u64().unwrap_or(0);
    let most = element["max_length"].as_u64().unwrap_or(3000);
    if value.is_some_and(|value| !(least..=most).contains(&(length(value) as u64))) {
        return Err(impossible(format!(
            "{label:?} takes {least} to {most} characters"
        )));
    }
    Ok(json!({"type": "plain_text_input", "value": value}))
}

fn impossible(why: impl Into<String>) -> SendError {
    SendError::Impossible(why.into())
}
