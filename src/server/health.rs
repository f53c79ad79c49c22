//! What a replica says of itself: health, readiness and metrics. These routes need no key.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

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
use utoipa_axum::{router::OpenApiRouter, routes};

use super::supervisor::{Supervisor, Trouble};
use crate::{
    gate::{self, Gate, Health, StoreError},
    pause::LaneClass,
};

pub fn routes(supervisor: Supervisor, recorded: PrometheusHandle) -> OpenApiRouter<Gate> {
    OpenApiRouter::new()
        .routes(routes!(healthz))
        .routes(routes!(readyz))
        .routes(routes!(metrics))
        .layer(Extension(supervisor))
        .layer(Extension(recorded))
}

/// Logs a worker's trouble, and keeps its gauge current, even if nobody asks `/readyz`.
pub async fn watch_workers(gate: Gate, supervisor: Supervisor) {
    loop {
        check_workers(&gate, &supervisor);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Whether a change could be stored and confirmed now. It reports the part `redis`.
async fn check_redis(gate: &Gate) -> bool {
    let checked = gate.storage().check_ready().await;
    let detail = match &checked {
        Ok(()) => "connected",
        Err(StoreError::Unavailable(_)) => "unavailable: see the log",
        Err(_) => "it cannot be used until an operator acts: see the log",
    };
    if gate.report_is_news("redis", checked.is_ok(), detail)
        && let Err(error) = &checked
    {
        tracing::warn!(%error, "not ready, since changes cannot be stored");
    }
    checked.is_ok()
}

/// Whether every background worker runs. It reports the part `workers`.
fn check_workers(gate: &Gate, supervisor: &Supervisor) -> bool {
    let trouble = supervisor.trouble(Instant::now());
    let detail = match &trouble {
        None => "running".into(),
        Some(Trouble::Starting) => "not started yet".into(),
        Some(Trouble::Fault { what, .. }) => format!("{what}: see the log"),
    };
    if gate.report_is_news("workers", trouble.is_none(), detail)
        && let Some(Trouble::Fault { what, cause }) = &trouble
    {
        tracing::error!(error = cause, "not ready, since {what}");
    }
    trouble.is_none()
}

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
pub async fn readyz(
    State(gate): State<Gate>,
    Extension(supervisor): Extension<Supervisor>,
) -> (StatusCode, Json<Readiness>) {
    let (can_store, is_working) = (check_redis(&gate).await, check_workers(&gate, &supervisor));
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
    let mut of_keys = String::new();
    if check_redis(&gate).await {
        match tokio::try_join!(measure_backlog(&gate), gate.storage().room()) {
            Ok(((), room)) => of_keys = super::key_use::render(&room.keys, room.budget),
            Err(error) => tracing::warn!(%error, "the backlog gauges are out of date"),
        }
    }
    (
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        recorded.render() + &of_keys,
    )
}

/// These describe the whole installation, so every replica gives the same.
async fn measure_backlog(gate: &Gate) -> gate::Result<()> {
    let (backlog, lanes) = tokio::try_join!(gate.pauses().backlog(), gate.shared().lane_depths())?;
    let age =
        |since: Option<Time>| since.map_or(0.0, |since| gate.now().since(since).as_secs_f64());
    gauge!("pausegate_pending").set(backlog.pending as f64);
    gauge!("pausegate_pending_oldest_age_seconds").set(age(backlog.oldest_pending));
    gauge!("pausegate_handbacks_undelivered").set(backlog.undelivered as f64);
    gauge!("pausegate_handback_oldest_age_seconds").set(age(backlog.oldest_undelivered));
    gauge!("pausegate_handbacks_failed").set(backlog.failed as f64);
    for class in LaneClass::ALL {
        let of_class = lanes.iter().filter(|(lane, _)| lane.class == class);
        gauge!("pausegate_queue_depth", "class" => class.name())
            .set(of_class.map(|(_, depth)| depth).sum::<u64>() as f64);
    }
    Ok(())
}
