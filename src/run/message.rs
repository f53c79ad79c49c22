//! What one agent of a run says to the others.

use pausegate_wire::{json::Raw, time::Time};
use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

use crate::audit::Actor;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Message {
    #[schema(value_type = String)]
    pub id: Ulid,
    pub content: Raw,
    pub agent_id: Option<String>,
    pub at: Time,
    /// Who sent it, or last rewrote it.
    pub by: Actor,
    pub held: bool,
}
