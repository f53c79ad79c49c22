//! The web console.

use axum::Router;

use crate::gate::Gate;

pub fn router(_gate: Gate) -> Router {
    Router::new()
}
