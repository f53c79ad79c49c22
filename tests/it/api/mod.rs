//! The HTTP API, as agents and operators use it.

mod bad_input;
mod claims;
mod decisions;
mod events;
mod expiry;
mod holds;
mod messages;
mod pauses;
mod secrets;

use std::collections::VecDeque;

use reqwest::Method;

use crate::harness::*;

impl App {
    /// Alice decides through her operator key, at revision 1.
    pub async fn decide(&self, id: &str, verb: &str) -> Value {
        let path = format!("/v1/pauses/{id}/{verb}");
        self.operator()
            .post(&path, json!({"revision": 1}))
            .await
            .expect(200)
    }

    pub async fn approved(&self, request: Value) -> String {
        let id = self.create(request).await;
        self.decide(&id, "approve").await;
        id
    }

    /// A claim that does not wait.
    pub async fn try_claim(&self, request: Value) -> Reply {
        self.agent().post("/v1/claims", request).await
    }

    pub async fn use_claim(&self, claim: &Value, step: &str, body: Value) -> Reply {
        let token = claim["token"].as_str().unwrap();
        self.agent()
            .post(&format!("/v1/claims/{token}/{step}"), body)
            .await
    }

    pub async fn boundary(&self, run: &str, report: Value) -> Value {
        let path = format!("/v1/runs/{run}/boundary");
        self.agent().post(&path, report).await.expect(200)
    }

    /// An operator with no Slack user acts on a run.
    pub async fn steer(&self, run: &str, verb: &str, body: Value) -> Reply {
        self.unbound_operator()
            .post(&format!("/v1/runs/{run}/{verb}"), body)
            .await
    }

    /// Starts a run and asks it to stop. Gives the hold's id.
    pub async fn held(&self, run: &str) -> String {
        self.boundary(run, json!({})).await;
        id_of(&self.steer(run, "pause", json!({})).await.expect(200)["pause"])
    }

    /// Waits for an audit entry of this kind about a pause, and gives the first.
    pub async fn entry(&self, id: &str, event: &str) -> Value {
        eventually(event, async || {
            self.audit(id)
                .await
                .into_iter()
                .find(|entry| entry["event"] == event)
        })
        .await
    }
}

pub fn id_of(value: &Value) -> String {
    value["id"].as_str().expect("it has an id").to_owned()
}

/// A reader of `/v1/events`.
pub struct Events {
    response: reqwest::Response,
    unread: Vec<u8>,
    frames: VecDeque<(String, Value)>,
    pub last_id: String,
}

impl Events {
    pub async fn open(client: &Client, query: &str, after: Option<&str>) -> Self {
        let client = after.map_or(client.clone(), |id| client.header("last-event-id", id));
        let response = client
            .request(Method::GET, &format!("/v1/events{query}"))
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), 200);
        Self {
            response,
            unread: Vec::new(),
            frames: VecDeque::new(),
            last_id: String::new(),
        }
    }

    /// `None` once the server has ended the stream.
    pub async fn try_next(&mut self) -> Option<Value> {
        while self.frames.is_empty() {
            self.unread.extend(self.response.chunk().await.unwrap()?);
            while let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                let frame = String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
                let field = |name: &str| frame.lines().find_map(|line| line.strip_prefix(name));
                if let Some(data) = field("data: ") {
                    let event: Value = serde_json::from_str(data).unwrap();
                    assert_eq!(event["type"].as_str(), field("event: "));
                    self.frames
                        .push_back((field("id: ").unwrap().into(), event));
                }
            }
        }
        let (id, event) = self.frames.pop_front()?;
        self.last_id = id;
        Some(event)
    }

    pub async fn next(&mut self) -> Value {
        self.try_next().await.expect("the stream goes on")
    }

    pub async fn next_of(&mut self, kind: &str) -> Value {
        loop {
            let event = self.next().await;
            if event["type"] == kind {
                return event;
            }
        }
    }
}
