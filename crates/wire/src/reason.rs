//! Why a run pauses.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case", try_from = "String")]
pub enum Reason {
    #[default]
    ApprovalRequired,
    AwaitInput,
    ExternalEvent,
    ConstraintsConflict,
}

impl Reason {
    const ALL: [Self; 4] = [
        Self::ApprovalRequired,
        Self::AwaitInput,
        Self::ExternalEvent,
        Self::ConstraintsConflict,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::ApprovalRequired => "approval_required",
            Self::AwaitInput => "await_input",
            Self::ExternalEvent => "external_event",
            Self::ConstraintsConflict => "constraints_conflict",
        }
    }

    /// Whether a person resumes it with an answer.
    pub fn is_question(self) -> bool {
        matches!(self, Self::AwaitInput | Self::ConstraintsConflict)
    }
}

impl TryFrom<String> for Reason {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        (Self::ALL.into_iter().find(|reason| reason.as_str() == text))
            .ok_or_else(|| format!("use one of {}", Self::ALL.map(Self::as_str).join(", ")))
    }
}
