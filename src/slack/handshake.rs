//! Opening one Socket Mode connection, and reading what arrives on it.

use futures::StreamExt;
use serde_json::Value;
use tokio_tungstenite::tungstenite::Message;

use super::{
    api::{Api, SlackResult},
    failure::{Class, Failure},
    transport::{HANDSHAKE, Socket},
};
use crate::config::Secret;

pub struct Connected {
    pub socket: Socket,
    /// How many connections Slack has for the app, with this one and any that are dead.
    pub registered: u64,
}

pub async fn connect(api: &Api, app_token: &Secret) -> SlackResult<Connected> {
    let failed = |what: &str, class| Failure::new(HANDSHAKE, what, class);
    let url = api.socket_url(app_token).await?;
    let handshake = async {
        let mut socket = api.open_socket(&url).await?;
        while let Some(Ok(frame)) = socket.next().await {
            let frame = parse_frame(&frame);
            if frame["type"] == "hello" {
                let registered = frame["num_connections"].as_u64().unwrap_or(1);
                return Ok(Connected { socket, registered });
            } else if let Some(reason) = frame["reason"].as_str() {
                return Err(failed(reason, Class::Setup));
            }
        }
        Err(failed("no hello", Class::Outage))
    };
    let answer = tokio::time::timeout(api.config().slack.timeout.0, handshake).await;
    answer.unwrap_or_else(|_| Err(failed("no answer in time", Class::Outage)))
}

/// Null for anything but JSON.
pub fn parse_frame(frame: &Message) -> Value {
    serde_json::from_str(frame.to_text().unwrap_or_default()).unwrap_or_default()
}
