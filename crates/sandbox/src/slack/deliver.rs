//! Carries a payload to the app, signed over HTTP or in a Socket Mode envelope.

use std::time::{Duration, Instant};

use pausegate_wire::crypto::hmac_sha256;
use serde_json::{Value, json};

use super::{errors::SendError, handle::StandIn, settings::Transport};

/// The app's answer to a payload.
#[derive(Clone, Debug)]
pub struct Ack {
    /// Always 200 over Socket Mode.
    pub status: u16,
    /// Null if empty, and a string if it was not JSON.
    pub body: Value,
    pub elapsed: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Interaction,
    Command,
    Event,
}

/// The value of `X-Slack-Signature`.
pub fn signature(secret: &str, timestamp: i64, body: &[u8]) -> String {
    let prefix = format!("v0:{timestamp}:");
    let digest = hmac_sha256(secret.as_bytes(), &[prefix.as_bytes(), body]);
    format!("v0={}", hex::encode(digest))
}

impl StandIn {
    pub(super) async fn deliver(
        &self,
        replica: Option<usize>,
        kind: Kind,
        payload: &Value,
    ) -> Result<Ack, SendError> {
        let settings = self.workspace().settings.clone();
        let started = Instant::now();
        let sending = async {
            match settings.transport {
                Transport::Http => self.over_http(replica, kind, payload).await,
                Transport::Socket if !settings.socket_mode_enabled => Err(SendError::NotConnected),
                Transport::Socket => self.over_socket(replica, kind, payload).await,
            }
        };
        let answer = tokio::time::timeout(settings.ack_timeout, sending).await;
        let late = |_| SendError::NoAck(format!("nothing within {:?}", settings.ack_timeout));
        let (status, body) = answer.map_err(late)??;
        Ok(Ack {
            status,
            body,
            elapsed: started.elapsed(),
        })
    }

    async fn over_http(
        &self,
        replica: Option<usize>,
        kind: Kind,
        payload: &Value,
    ) -> Result<(u16, Value), SendError> {
        const FORM: &str = "application/x-www-form-urlencoded";
        let urls = self.workspace().app_urls.clone();
        let url = replica.map_or(urls.values().next(), |replica| urls.get(&replica));
        let url = url.ok_or(SendError::NotConnected)?;
        let (path, content_type, body) = match kind {
            Kind::Interaction => {
                let form = serde_urlencoded::to_string([("payload", payload.to_string())]);
                ("interactions", FORM, form)
            }
            Kind::Command => ("commands", FORM, serde_urlencoded::to_string(payload)),
            Kind::Event => ("events", "application/json", Ok(payload.to_string())),
        };
        let body = body.map_err(|error| SendError::Impossible(error.to_string()))?;
        let now = jiff::Timestamp::now().as_second();
        let signature = signature(&self.credentials().signing_secret, now, body.as_bytes());
        let no_ack = |error: reqwest::Error| SendError::NoAck(error.to_string());
        let request = self.shared.client.post(format!("{url}/slack/{path}"));
        let request = request
            .header("content-type", content_type)
            .header("x-slack-request-timestamp", now)
            .header("x-slack-signature", signature);
        let response = request.body(body).send().await.map_err(no_ack)?;
        let status = response.status().as_u16();
        let body = match response.text().await.map_err(no_ack)? {
            text if text.is_empty() => Value::Null,
            text => serde_json::from_str(&text).unwrap_or(Value::String(text)),
        };
        Ok((status, body))
    }

    async fn over_socket(
        &self,
        replica: Option<usize>,
        kind: Kind,
        payload: &Value,
    ) -> Result<(u16, Value), SendError> {
        let accepts_payload = kind == Kind::Command || payload["type"] == "view_submission";
        let mut envelope = json!({"payload": payload, "accepts_response_payload": accepts_payload});
        envelope["type"] = json!(match kind {
            Kind::Interaction => "interactive",
            Kind::Command => "slash_commands",
            Kind::Event => "events_api",
        });
        if kind == Kind::Event {
            envelope["retry_attempt"] = json!(0);
            envelope["retry_reason"] = json!("");
        }
        let acked = self.workspace().sockets.send(replica, envelope)?;
        let closed = |_| SendError::NoAck("the connection closed".into());
        Ok((200, acked.await.map_err(closed)?))
    }
}
