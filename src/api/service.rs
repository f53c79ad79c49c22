//! The routes that need no key: health, metrics and public keys.

use std::collections::BTreeMap;

use axum::{
    Extension, Json,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use metrics::gauge;
use metrics_exporter_prometheus::PrometheusHandle;
use pausegate_wire::time::Time;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    gate::{self, Gate, Health},
    keyring::Jwk,
};

/// The process is alive.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, body = String)))]
pub async fn healthz() -> &'static str {
    "ok\n"
}

#[derive(Serialize, ToSchema)]
pub struct Readiness {
    ready: bool,
    components: BTreeMap<String, Health>,
}

/// Requests can be stored, and the workers that act on them run. Slack and the rest are reported,
/// but their being down is no reason to turn agents away.
#[utoipa::path(get, path = "/readyz", security(()), responses((status = 200, body = Readiness), (status = 503, body = Readiness)))]
pub async fn readyz(State(gate): State<Gate>) -> (StatusCode, Json<Readiness>) {
    let (can_store, is_working) = (gate.check_redis().await, gate.check_workers());
    let ready = can_store && is_working && !gate.stopping().is_cancelled();
    let status = if ready {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    (
        status,
        Json(Readiness {
            ready,
            components: gate.reports(),
        }),
    )
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", security(()), responses((status = 200, body = String)))]
pub async fn metrics(
    State(gate): State<Gate>,
    Extension(recorded): Extension<PrometheusHandle>,
) -> impl IntoResponse {
    if gate.check_redis().await
        && let Err(error) = measure_backlog(&gate).await
    {
        tracing::warn!(%error, "the backlog gauges are out of date");
    }
    (
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        recorded.render(),
    )
}

/// These describe the whole installation, so every replica gives the same.
async fn measure_backlog(gate: &Gate) -> gate::Result<()> {
    let (backlog, lanes) = tokio::try_join!(gate.backlog(), gate.lane_depths())?;
    let age =
        |since: Option<Time>| since.map_or(0.0, |since| gate.now().since(since).as_secs_f64());
    gauge!("pausegate_pending").set(backlog.pending as f64);
    gauge!("pausegate_pending_oldest_age_seconds").set(age(backlog.oldest_pending));
    gauge!("pausegate_handbacks_undelivered").set(backlog.undelivered as f64);
    gauge!("pausegate_handback_oldest_age_seconds").set(age(backlog.oldest_undelivered));
    gauge!("pausegate_handbacks_failed").set(backlog.failed as f64);
    for (class, _) in crate::jobs::SLOTS {
        let of_class = lanes
            .iter()
            .filter(|(lane, _)| lane.split(':').next() == Some(class));
        gauge!("pausegate_queue_depth", "class" => class)
            .set(of_class.map(|(_, depth)| depth).sum::<u64>() as f64);
    }
    Ok(())
}

#[derive(Serialize, ToSchema)]
pub struct KeySet {
    keys: Vec<Jwk>,
}

/// The keys that verify receipts and audit checkpoints, newest first.
#[utoipa::path(get, path = "/.well-known/jwks.json", security(()), responses((status = 200, body = KeySet)))]
pub async fn jwks(State(gate): State<Gate>) -> Json<KeySet> {
    Json(KeySet {
        keys: gate.public_keys(),
    })
}
