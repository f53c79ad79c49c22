//! The steps that most tests are made of. [`App::slack`] has the rest of Slack.

use std::sync::atomic::{AtomicU64, Ordering};

use pausegate_sandbox::slack::{Ack, Surface};
use serde_json::{Value, json};

use super::{App, Client, Message, PATIENCE, View, keys};

impl App {
    pub fn agent(&self) -> Client {
        self.key(keys::AGENT)
    }

    pub fn other_agent(&self) -> Client {
        self.key(keys::OTHER_AGENT)
    }

    /// Decides as Alice.
    pub fn operator(&self) -> Client {
        self.key(keys::OPERATOR)
    }

    pub fn unbound_operator(&self) -> Client {
        self.key(keys::UNBOUND_OPERATOR)
    }

    pub fn auditor(&self) -> Client {
        self.key(keys::AUDITOR)
    }

    /// Creates a pause as the agent and gives its id. `run_id` and `summary` may be left out.
    pub async fn create(&self, mut request: Value) -> String {
        static RUNS: AtomicU64 = AtomicU64::new(1);
        let run_id = format!("run-{}", RUNS.fetch_add(1, Ordering::Relaxed));
        let fields = request.as_object_mut().expect("a request is an object");
        fields.entry("run_id").or_insert(run_id.into());
        fields
            .entry("summary")
            .or_insert("Delete 1,204 rows".into());
        let pause = self.agent().post("/v1/pauses", request).await.expect(201);
        pause["id"].as_str().expect("a pause has an id").to_owned()
    }

    /// The pause as the agent now sees it.
    pub async fn pause(&self, id: &str) -> Value {
        let reply = self.agent().get(&format!("/v1/pauses/{id}")).await;
        reply.expect(200)
    }

    /// Waits until the pause resolves, checks how, and gives it.
    pub async fn wait_status(&self, id: &str, status: &str) -> Value {
        let path = format!("/v1/pauses/{id}?wait={}s", PATIENCE.as_secs());
        let pause = self.agent().get(&path).await.expect(200);
        assert_eq!(pause["status"], status, "{pause}");
        pause
    }

    /// Waits until the agent can claim this pause, and gives the claim.
    pub async fn claim(&self, id: &str) -> Value {
        let request = json!({"pause_id": id, "wait": PATIENCE.as_secs()});
        self.agent().post("/v1/claims", request).await.expect(200)
    }

    /// The audit entries of a pause, oldest first.
    pub async fn audit(&self, id: &str) -> Vec<Value> {
        let path = format!("/v1/audit?pause_id={id}");
        let mut entries = self.auditor().list(&path).await;
        entries.sort_by_key(|entry| entry["seq"].as_u64());
        entries
    }

    /// The `event` of each of them.
    pub async fn audit_events(&self, id: &str) -> Vec<String> {
        let event = |entry: &Value| entry["event"].as_str().unwrap().to_owned();
        self.audit(id).await.iter().map(event).collect()
    }

    /// Waits for a card of this pause that has buttons, and gives the newest.
    pub async fn card(&self, id: &str) -> Message {
        self.slack.wait_card(id, Message::is_open).await.unwrap()
    }

    /// Waits until the pause has cards and none of them has buttons, and gives the newest.
    pub async fn closed_card(&self, id: &str) -> Message {
        let closed = self.slack.wait_for("the card closed", || {
            let mut cards = self.slack.cards(id);
            let all_closed = !cards.iter().any(Message::is_open);
            cards.pop().filter(|_| all_closed)
        });
        closed.await.unwrap()
    }

    /// Clicks a button on a message or view, and checks that the app acknowledged it.
    pub async fn click<'a>(&self, user: &str, on: impl Into<Surface<'a>>, action_id: &str) {
        acknowledged(self.slack.person(user).click(on, action_id).await.unwrap());
    }

    /// Picks from a menu by value or label, and checks that the app acknowledged it.
    pub async fn choose<'a>(&self, user: &str, on: impl Into<Surface<'a>>, menu: &str, item: &str) {
        let person = self.slack.person(user);
        acknowledged(person.choose(on, menu, item).await.unwrap());
    }

    /// Waits until this person has a modal open.
    pub async fn modal(&self, user: &str) -> View {
        self.slack.wait_modal(user, |_| true).await.unwrap()
    }

    /// Submits a modal, and gives the one that is open afterwards, with its `errors`.
    pub async fn submit(&self, user: &str, modal: &View, values: &[(&str, &str)]) -> Option<View> {
        acknowledged(self.slack.person(user).submit(modal, values).await.unwrap());
        self.slack.modal(user)
    }

    /// Types a slash command in `APPROVALS`, and gives the next private message to this person.
    pub async fn slash(&self, user: &str, line: &str) -> Message {
        let person = self.slack.person(user);
        acknowledged(person.command(super::APPROVALS, line).await.unwrap());
        self.ephemeral(user).await
    }

    /// Waits for this person's next unread private message.
    pub async fn ephemeral(&self, user: &str) -> Message {
        self.slack.next_ephemeral(user).await.unwrap()
    }
}

fn acknowledged(ack: Ack) {
    assert_eq!(ack.status, 200, "{}", ack.body);
}
