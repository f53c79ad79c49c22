//! `/v1/audit`.

use axum::Router;
use utoipa::OpenApi;

use crate::gate::Gate;

#[derive(OpenApi)]
#[openapi()]
pub struct Doc;

pub fn router() -> Router<Gate> {
    Router::new()
}
