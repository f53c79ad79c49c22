//! Slack's requests over HTTP: bounded, and verified over the raw body before anything reads it.

use std::time::Duration;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{FromRequest, Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use http_body_util::LengthLimitError;
use serde_json::{Value, json};
use slack_morphism::signature_verifier::SlackEventSignatureVerifier;

use super::{
    Bot,
    payload::{Ack, Inbound},
};

/// A payload repeats its view, of up to 250 kB, and form encoding can triple that.
const LARGEST_BODY: usize = 1 << 20;
const READ_PATIENCE: Duration = Duration::from_secs(10);

pub(super) fn router(bot: Bot) -> Router {
    Router::new()
        .route("/slack/interactions", post(interactions))
        .route("/slack/commands", post(commands))
        .route("/slack/events", post(events))
        .with_state(bot)
}

/// A body that Slack signed within the last five minutes.
struct Signed(Bytes);

impl FromRequest<Bot> for Signed {
    type Rejection = StatusCode;

    async fn from_request(request: Request, bot: &Bot) -> Result<Self, StatusCode> {
        let config = bot.gate.config();
        let secrets = &config.slack.signing_secret;
        let (head, body) = request.into_parts();
        let header = |name: &str| head.headers.get(name)?.to_str().ok();
        let (timestamp, signature) = header("x-slack-request-timestamp")
            .zip(header("x-slack-signature"))
            .filter(|_| !secrets.is_empty())
            .ok_or_else(unsigned)?;

        let patience = READ_PATIENCE.min(config.limits.read_timeout.0);
        let body = tokio::time::timeout(patience, axum::body::to_bytes(body, LARGEST_BODY))
            .await
            .map_err(|_| StatusCode::REQUEST_TIMEOUT)?
            .map_err(|error| match error.into_inner().is::<LengthLimitError>() {
                true => StatusCode::PAYLOAD_TOO_LARGE,
                false => StatusCode::BAD_REQUEST,
            })?;
        let text = str::from_utf8(&body).map_err(|_| unsigned())?;
        let is_signed = secrets.exposed().any(|secret| {
            let verifier = SlackEventSignatureVerifier::new(&secret.into());
            verifier.verify(signature, text, timestamp).is_ok()
        });
        is_signed.then_some(Self(body)).ok_or_else(unsigned)
    }
}

/// Anyone can cause this, so it is neither logged nor audited.
fn unsigned() -> StatusCode {
    metrics::counter!("pausegate_unauthenticated_total", "surface" => "slack").increment(1);
    StatusCode::UNAUTHORIZED
}

fn form(body: &[u8]) -> Value {
    url::form_urlencoded::parse(body).collect()
}

async fn interactions(State(bot): State<Bot>, Signed(body): Signed) -> Response {
    let form = form(&body);
    if form["ssl_check"].is_string() {
        return StatusCode::OK.into_response();
    }
    match serde_json::from_str(form["payload"].as_str().unwrap_or_default()) {
        Ok(payload) => answer(bot, Inbound::interaction(&payload)).await,
        Err(_) => StatusCode::BAD_REQUEST.into_response(),
    }
}

async fn commands(State(bot): State<Bot>, Signed(body): Signed) -> Response {
    let command = Some(form(&body)).filter(|form| form["ssl_check"].is_null());
    answer(bot, command.as_ref().and_then(Inbound::command)).await
}

async fn events(State(bot): State<Bot>, Signed(body): Signed) -> Response {
    match serde_json::from_slice::<Value>(&body) {
        Ok(event) if event["type"] == "url_verification" => {
            Json(json!({"challenge": event["challenge"]})).into_response()
        }
        Ok(event) => answer(bot, Inbound::event(&event)).await,
        Err(_) => StatusCode::BAD_REQUEST.into_response(),
    }
}

async fn answer(bot: Bot, inbound: Option<Inbound>) -> Response {
    // In a task of its own: Slack hangs up after three seconds, and does not send a click again.
    match tokio::spawn(bot.receive(inbound)).await {
        Ok(Ack::Empty) => StatusCode::OK.into_response(),
        Ok(Ack::With(body)) => Json(body).into_response(),
        Ok(Ack::Withheld) | Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
