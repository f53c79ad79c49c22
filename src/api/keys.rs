//! The public keys, which anyone may read.

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{gate::Gate, keyring::Jwk};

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
