//! Signed deliveries, as Standard Webhooks has them.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use pausegate_wire::{
    crypto::hmac_sha256,
    json::{Object, Raw},
    text::shortened,
    time::Time,
};
use reqwest::{Method, Response, StatusCode, header::CONTENT_TYPE};
use serde::{Deserialize, Serialize};

use super::{Failure, http};
use crate::{
    audit::EventName,
    config::Target,
    gate::Claim,
    pause::{Ack, Outcome, PauseView},
};

const LARGEST_REPLY: usize = 64 << 10;
/// The status has settled the delivery by then, so a body that trickles is not waited for.
const REPLY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Body<'a> {
    r#type: EventName,
    timestamp: Option<Time>,
    data: Data<'a>,
}

#[derive(Serialize)]
struct Data<'a> {
    pause: &'a PauseView,
    checkpoint: &'a Raw,
}

/// The value of `webhook-signature`: one signature for each key.
pub fn sign(keys: &[Vec<u8>], id: &str, timestamp: i64, body: &[u8]) -> String {
    let prefix = format!("{id}.{timestamp}.");
    let macs = (keys.iter()).map(|key| hmac_sha256(key, &[prefix.as_bytes(), body]));
    let signatures: Vec<_> = macs
        .map(|mac| format!("v1,{}", STANDARD.encode(mac)))
        .collect();
    signatures.join(" ")
}

pub(super) async fn deliver(
    outbound: &http::Outbound,
    target: &Target,
    claim: &Claim,
) -> Result<Ack, Failure> {
    let keys = (target.webhook_keys())
        .ok_or_else(|| Failure::Final("its `secret` is not a whsec_ secret".into()))?;
    let pause = &claim.pause;
    let body = Raw::of(&Body {
        r#type: EventName::PauseResolved,
        timestamp: pause.decision.as_ref().map(|decision| decision.at),
        data: Data {
            pause,
            checkpoint: &claim.checkpoint,
        },
    });
    let (id, now) = (format!("msg_{}", pause.id), Time::now().seconds());
    let signature = sign(&keys, &id, now, body.get().as_bytes());
    let mut request = (outbound.request(Method::POST, &target.url, &[]))
        .timeout(target.timeout.0)
        .header(CONTENT_TYPE, "application/json")
        .header("webhook-id", id)
        .header("webhook-timestamp", now)
        .header("webhook-signature", signature)
        .body(body.get().to_owned());
    if let Some(traceparent) = &pause.traceparent {
        request = request.header("traceparent", traceparent);
    }

    // The body of an error is never quoted: it may echo the request, arguments and all.
    let response = request.send().await.map_err(http::describe)?;
    let (status, answered) = (
        response.status(),
        format!("it answered {}", response.status()),
    );
    match status {
        _ if status.is_success() => Ok(reported_in(response).await.unwrap_or_default()),
        StatusCode::GONE => Err(Failure::Final(answered)),
        _ if status.is_redirection() => {
            Err(format!("{answered}, and redirects are not followed: fix its `url`").into())
        }
        _ => Err(Failure::Passing {
            why: answered,
            retry_after: http::retry_after(&response),
        }),
    }
}

/// What came of the decision, if the receiver says.
async fn reported_in(response: Response) -> Option<Ack> {
    #[derive(Deserialize)]
    struct Report {
        outcome: Option<Outcome>,
        message: Option<String>,
    }

    let body = tokio::time::timeout(REPLY_PATIENCE, http::read(response, LARGEST_REPLY));
    let Object::<Report>(report) = serde_json::from_slice(&body.await.ok()?.ok()?).ok()?;
    Some(Ack {
        outcome: report.outcome,
        message: (report.message).map(|message| shortened(&message, 2000).into_owned()),
    })
}
