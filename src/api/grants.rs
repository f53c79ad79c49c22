//! `/v1/grants`. A grant has the id of the pause that gave it, and is shown as that pause's `grant`.

use axum::{Json, extract::State};
use ulid::Ulid;

use super::{
    extract::{Auth, Path},
    problem::ApiResult,
};
use crate::{
    gate::{Gate, Page},
    pause::PauseView,
};

/// List the pauses whose grants are in force, newest first.
#[utoipa::path(get, path = "/v1/grants", operation_id = "list_grants", responses((status = 200, body = Page<PauseView>)))]
pub async fn list(
    State(gate): State<Gate>,
    Auth(caller): Auth,
) -> ApiResult<Json<Page<PauseView>>> {
    let pauses = Page::whole(gate.pauses().grants(&caller).await?);
    Ok(Json(gate.pauses().views(&caller, pauses).await?))
}

/// End the grant that this pause gave. Repeating it is harmless.
#[utoipa::path(post, path = "/v1/grants/{id}/revoke", operation_id = "revoke_grant", params(("id" = String, Path)), responses((status = 200, body = PauseView)))]
pub async fn revoke(
    State(gate): State<Gate>,
    Auth(caller): Auth,
    Path(id): Path<Ulid>,
) -> ApiResult<Json<PauseView>> {
    let pause = gate.pauses().revoke_grant(&caller, id).await?;
    Ok(Json(gate.pauses().view(&caller, pause).await?))
}
