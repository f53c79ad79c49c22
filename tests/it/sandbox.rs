//! The stand-ins themselves: other tests are worth little if these let everything through.

mod harness;
mod inbound;
mod page;
mod redis;
mod web_api;

use pausegate_sandbox::slack::{Options, Settings};

use crate::harness::*;

/// The stand-in, with the test in the app's place.
struct Bot {
    slack: StandIn,
    client: Client,
}

impl Bot {
    async fn start() -> Self {
        let settings = Settings {
            ack_timeout: PATIENCE,
            trigger_lifetime: PATIENCE,
            ..Settings::default()
        };
        let options = Options {
            settings,
            ..Options::default()
        };
        Self::on(StandIn::start(options).await.unwrap())
    }

    fn on(slack: StandIn) -> Self {
        let client = Client::new(vec![format!("{}/", slack.api_url())]);
        let client = client.bearer(&slack.credentials().bot_token);
        Self { slack, client }
    }

    /// The error code, or `ok`.
    async fn outcome(&self, method: &str, args: Value) -> String {
        outcome(self.client.post(method, args).await)
    }

    async fn post(&self, blocks: Value) -> Message {
        let metadata = json!({"event_type": "card", "event_payload": {"pause_id": "P1"}});
        let args = json!({"channel": APPROVALS, "blocks": blocks, "metadata": metadata});
        let posted = self.client.post("chat.postMessage", args).await.expect(200);
        let ts = posted["ts"].as_str().unwrap_or_else(|| panic!("{posted}"));
        self.slack.message(ts).unwrap()
    }

    async fn open_modal(&self, user: &str) -> View {
        let trigger = self.slack.person(user).trigger();
        let args = json!({"trigger_id": trigger, "view": note_modal()});
        assert_eq!(self.outcome("views.open", args).await, "ok");
        self.slack.modal(user).unwrap()
    }
}

fn outcome(reply: Reply) -> String {
    reply.json["error"].as_str().unwrap_or("ok").to_owned()
}

fn plain(text: &str) -> Value {
    json!({"type": "plain_text", "text": text})
}

fn section(text: &str) -> Value {
    json!({"type": "section", "text": {"type": "mrkdwn", "text": text}})
}

fn buttons() -> Value {
    json!({"type": "actions", "block_id": "r1", "elements": [
        {"type": "button", "action_id": "approve", "value": "P1", "text": plain("Approve")},
        {"type": "overflow", "action_id": "more", "options": [{"text": plain("Edit"), "value": "e"}]},
    ]})
}

fn note_modal() -> Value {
    json!({"type": "modal", "title": plain("Deny"), "submit": plain("Send"), "blocks": [
        {"type": "input", "block_id": "note", "label": plain("Why"),
         "element": {"type": "plain_text_input", "action_id": "text"}},
    ]})
}
