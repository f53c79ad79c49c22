//! Logs, metrics and traces of what was stored. The only text from agents that they contain is
//! masked run ids and workflow names.

use std::{collections::HashMap, time::SystemTime};

use metrics::{counter, histogram};
use opentelemetry::{
    KeyValue, global,
    propagation::TextMapPropagator,
    trace::{Span, Tracer},
};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use pausegate_wire::{text::one_line, time::Time};

use crate::{
    audit::{Entry, EventName},
    pause::{State, Status},
};

pub(super) fn entry(entry: &Entry) {
    counter!("pausegate_events_total", "event" => entry.event.to_string()).increment(1);
    let is_refusal = matches!(
        entry.event,
        EventName::DecisionRefused | EventName::RequestRefused
    );
    let code = entry.details.get("code").and_then(|code| code.as_str());
    if let Some(code) = code.filter(|_| is_refusal) {
        counter!("pausegate_refusals_total", "code" => code.to_owned()).increment(1);
    }
    tracing::info!(
        pause_id = entry.pause_id.map(tracing::field::display),
        key = entry.key,
        run_id = entry.run_id.as_deref().map(one_line),
        workflow = entry.workflow.as_deref().map(one_line),
        actor = entry.actor.id,
        route = entry.route,
        code,
        "{}",
        entry.event
    );
}

/// Logs an entry whose commit was not confirmed. Redis may have stored it all the same, and after a
/// restore this line may be the only trace of it.
pub(super) fn unconfirmed(entry: &Entry) {
    tracing::warn!(
        event = entry.event.as_str(),
        pause_id = entry.pause_id.map(tracing::field::display),
        key = entry.key,
        run_id = entry.run_id.as_deref().map(one_line),
        workflow = entry.workflow.as_deref().map(one_line),
        actor = entry.actor.id,
        "unconfirmed"
    );
}

pub(super) fn resolution(state: &State) {
    let Some(decision) = &state.decision else {
        return;
    };
    let (status, route) = (
        state.status.as_str(),
        state.route.clone().unwrap_or_default(),
    );
    counter!("pausegate_outcomes_total", "status" => status, "route" => route.clone()).increment(1);
    if let Some(deadline) = state.expires_at.filter(|_| state.status == Status::Expired) {
        counter!("pausegate_stale_rejections_total").increment(1);
        histogram!("pausegate_expiry_lag_seconds").record(decision.at.since(deadline));
    } else if decision.by.person().is_some() && state.status != Status::Cancelled {
        histogram!("pausegate_time_to_decide_seconds").record(decision.at.since(state.created_at));
    }

    // The wait may have begun on another replica days ago, so the whole span is created now, with
    // its start time in the past.
    let instant = |at: Time| SystemTime::UNIX_EPOCH + at.since(Time::default());
    let headers: HashMap<_, _> = state
        .traceparent
        .iter()
        .map(|parent| ("traceparent".to_owned(), parent.clone()))
        .collect();
    let tracer = global::tracer("pausegate");
    let attributes = [
        KeyValue::new("pausegate.pause_id", state.id.to_string()),
        KeyValue::new("pausegate.key", state.run.key.clone()),
        KeyValue::new("pausegate.status", status),
        KeyValue::new("pausegate.route", route),
    ];
    (tracer.span_builder("pausegate.pause"))
        .with_start_time(instant(state.created_at))
        .with_attributes(attributes)
        .start_with_context(&tracer, &TraceContextPropagator::new().extract(&headers))
        .end_with_timestamp(instant(decision.at));
}
