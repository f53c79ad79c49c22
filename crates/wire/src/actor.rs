//! Who did something.

use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ActorKind {
    Slack,
    Key,
    Policy,
    System,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Actor {
    pub kind: ActorKind,
    /// A Slack user id, a key's name, a route's name, `grant:ID`, or `system`.
    pub id: String,
    /// The person that an operator key acts as.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slack_user: Option<String>,
    /// What the person was called at the time. People choose their own names, so it proves nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The person's address at the time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
}

impl Actor {
    pub fn new(kind: ActorKind, id: impl Into<String>) -> Self {
        Self {
            kind,
            id: id.into(),
            slack_user: None,
            name: None,
            email: None,
        }
    }

    pub fn system() -> Self {
        Self::new(ActorKind::System, "system")
    }

    /// A grant approves as a rule does, so that nothing takes it for a person who saw the call. No
    /// route has a colon in its name.
    pub fn grant(id: Ulid) -> Self {
        Self::new(ActorKind::Policy, format!("grant:{id}"))
    }

    pub fn grant_id(&self) -> Option<Ulid> {
        let id = self.id.strip_prefix("grant:")?;
        id.parse().ok().filter(|_| self.kind == ActorKind::Policy)
    }

    /// Whether this is an `auto` route.
    pub fn is_rule(&self) -> bool {
        self.kind == ActorKind::Policy && self.grant_id().is_none()
    }

    /// The Slack user behind this actor, if there is one.
    pub fn person(&self) -> Option<&str> {
        match self.kind {
            ActorKind::Slack => Some(&self.id),
            _ => self.slack_user.as_deref(),
        }
    }
}
