//! `/v1/runs/{run_id}/messages`.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::Deserialize;
use ulid::Ulid;
use utoipa::IntoParams;

use super::{
    extract::{Auth, Body, Path, Query, id_cursor, idempotency_key, page_size},
    problem::ApiResult,
    runs::{Found, Owner, RunId},
};
use crate::{
    gate::Page,
    gate::{Gate, NewMessage},
    pause::RunName,
    run::Message,
};

/// Send a message, or as an operator inject one. It is passed on as a `run.message` event, or held
/// while the run is.
#[utoipa::path(post, path = "/v1/runs/{run_id}/messages", params(RunId, Owner, ("Idempotency-Key" = Option<String>, Header, description = "Makes a retry safe for an hour.")), request_body = NewMessage, responses((status = 201, body = Message)))]
pub async fn post_message(
    State(gate): State<Gate>,
    Auth(caller): Auth,
    Path(run_id): Path<String>,
    Query(Owner { key }): Query<Owner>,
    headers: HeaderMap,
    Body(new): Body<NewMessage>,
) -> ApiResult<(StatusCode, Json<Message>)> {
    let name = match caller
        .agent()
        .filter(|own| key.as_deref().is_none_or(|key| key == *own))
    {
        Some(own) => RunName::new(own, &run_id),
        None => {
            gate.runs()
                .find_run(&caller, &run_id, key.as_deref())
                .await?
                .name
        }
    };
    let key = idempotency_key(&headers)?;
    let message = gate
        .runs()
        .post_message(&caller, &name, &new, key.as_deref())
        .await?;
    Ok((StatusCode::CREATED, Json(message)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    key: Option<String>,
    #[param(minimum = 1)]
    limit: Option<u64>,
    cursor: Option<String>,
}

/// List a run's held messages, in order.
#[utoipa::path(get, path = "/v1/runs/{run_id}/messages", params(RunId, Listing), responses((status = 200, body = Page<Message>)))]
pub async fn list_messages(
    State(gate): State<Gate>,
    Auth(caller): Auth,
    Path(run_id): Path<String>,
    Query(asked): Query<Listing>,
) -> ApiResult<Json<Page<Message>>> {
    let run = gate
        .runs()
        .find_run(&caller, &run_id, asked.key.as_deref())
        .await?;
    let (cursor, limit) = (id_cursor(asked.cursor.as_deref())?, page_size(asked.limit)?);
    Ok(Json(
        gate.runs()
            .held_messages(&caller, &run, cursor, limit)
            .await?,
    ))
}

/// Rewrite a held message in its place.
#[utoipa::path(put, path = "/v1/runs/{run_id}/messages/{id}", params(RunId, ("id" = String, Path), Owner), request_body = NewMessage, responses((status = 200, body = Message)))]
pub async fn rewrite_message(
    State(gate): State<Gate>,
    Found(caller, run): Found,
    Path((_, id)): Path<(String, Ulid)>,
    Body(new): Body<NewMessage>,
) -> ApiResult<Json<Message>> {
    Ok(Json(
        gate.runs()
            .change_message(&caller, &run, id, Some(&new))
            .await?,
    ))
}

/// Drop a held message.
#[utoipa::path(delete, path = "/v1/runs/{run_id}/messages/{id}", params(RunId, ("id" = String, Path), Owner), responses((status = 204, description = "Dropped.")))]
pub async fn drop_message(
    State(gate): State<Gate>,
    Found(caller, run): Found,
    Path((_, id)): Path<(String, Ulid)>,
) -> ApiResult<StatusCode> {
    gate.runs().change_message(&caller, &run, id, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
