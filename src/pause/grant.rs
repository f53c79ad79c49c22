//! A grant is kept on the pause whose approvers gave it, and has that pause's id.

use serde::{Deserialize, Serialize};

use super::Grant;
use crate::audit::SlackMessage;

/// What a pause stores about a grant. This shape is a released format: add fields, with defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Granting {
    /// The hash of the route whose scope the voters were shown.
    pub policy_hash: String,
    /// Set once enough voters have asked for it.
    pub given: Option<Grant>,
    /// The message in the card's thread that counts its uses.
    pub message: Option<SlackMessage>,
}

impl Granting {
    pub fn is_unused(&self) -> bool {
        *self == Self::default()
    }
}
