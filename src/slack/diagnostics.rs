//! What `pausegate doctor` shares with running replicas through Redis, and does on Socket Mode.

use std::time::Duration;

use futures::{SinkExt, StreamExt};
use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use super::{
    api::{Api, SlackResult},
    handshake::{Connected, connect, parse_frame},
    payload::{Act, Inbound},
    wording::test_card,
};
use crate::config::Secret;

/// How many Socket Mode connections a replica has. Each replica keeps one such note fresh.
#[derive(Serialize, Deserialize)]
pub struct SocketReport {
    pub open: u64,
    pub at: Time,
}

impl SocketReport {
    pub const NOTES: &str = "slack-sockets";
    pub(super) const EVERY: Duration = Duration::from_secs(4);

    /// False once its replica must be taken for dead.
    pub fn is_fresh(&self, now: Time) -> bool {
        now.since(self.at) < Self::EVERY * 3
    }
}

/// A card from `doctor --send-test`. The doctor writes this note under the card's nonce, and the
/// replica that gets the click fills it in.
#[derive(Default, Serialize, Deserialize)]
pub struct TestCard {
    pub clicked_by: Option<String>,
}

impl TestCard {
    pub const NOTES: &str = "slack-tests";

    /// Gives the card's `channel` and `ts`, for [`Self::close`].
    pub async fn post(api: &Api, channel: &str, nonce: &str) -> SlackResult {
        let body = test_card::open(nonce).with(json!({"channel": channel}));
        let posted = api.post("chat.postMessage", &body).await?;
        Ok(json!({"channel": posted["channel"], "ts": posted["ts"]}))
    }

    pub async fn close(&self, api: &Api, address: Value) -> SlackResult {
        let body = test_card::closed(self.clicked_by.as_deref()).with(address);
        api.post("chat.update", &body).await
    }
}

/// The doctor's own Socket Mode connection. While it is open it takes a share of the app's clicks.
pub struct Probe(Connected);

impl Probe {
    pub async fn open(api: &Api, app_token: &Secret) -> SlackResult<Self> {
        connect(api, app_token).await.map(Self)
    }

    /// How many other connections Slack had for the app when this one was opened.
    pub fn others(&self) -> u64 {
        self.0.registered.saturating_sub(1)
    }

    /// Who clicked the test card, or `None` if the connection ended first. Nothing else is
    /// acknowledged, so whoever clicks a real card sees that the click failed.
    pub async fn wait_for_click(&mut self, nonce: &str) -> Option<String> {
        let socket = &mut self.0.socket;
        while let Some(Ok(frame)) = socket.next().await {
            let envelope = parse_frame(&frame);
            if let Some(inbound) = Inbound::interaction(&envelope["payload"])
                && matches!(&inbound.act, Act::TestClick(clicked) if clicked == nonce)
            {
                let ack = json!({"envelope_id": envelope["envelope_id"]});
                socket.send(Message::text(ack.to_string())).await.ok()?;
                return Some(inbound.sender.user);
            }
        }
        None
    }

    /// Waits briefly for Slack's answer, so that this connection is not left registered.
    pub async fn close(self) {
        let mut socket = self.0.socket;
        let closing = async {
            let _ = socket.close(None).await;
            while let Some(Ok(_)) = socket.next().await {}
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), closing).await;
    }
}
