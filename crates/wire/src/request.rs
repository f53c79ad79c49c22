//! The body of `POST /v1/pauses`. It refuses unknown fields, so it is never stored as it is.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Reason,
    json::{Raw, null_as_default, optional_object},
    time::Span,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Action {
    #[schema(min_length = 1)]
    pub tool: String,
    #[serde(default = "Raw::null")]
    pub args: Raw,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = PauseRequest)]
pub struct Request {
    #[schema(min_length = 1)]
    pub run_id: String,
    /// What will happen, in a line that an approver can take in at a glance.
    #[schema(min_length = 1)]
    pub summary: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workflow: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(default, deserialize_with = "null_as_default")]
    #[schema(value_type = Option<Reason>)]
    pub reason: Reason,
    /// Only with `approval_required`.
    #[serde(
        default,
        deserialize_with = "optional_object",
        skip_serializing_if = "Option::is_none"
    )]
    pub action: Option<Action>,
    /// A promise to run `decision.args` in place of `action.args` when it is set.
    #[serde(default, deserialize_with = "null_as_default")]
    #[schema(value_type = Option<bool>)]
    pub editable: bool,
    /// Answers to offer, with `await_input` and `constraints_conflict`.
    #[serde(
        default,
        deserialize_with = "null_as_default",
        skip_serializing_if = "Vec::is_empty"
    )]
    #[schema(value_type = Option<Vec<String>>)]
    pub options: Vec<String>,
    /// The https link of an `external_event`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// It can only shorten the route's timeout.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// The Slack user id or email address of the person that the agent acts for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requester: Option<String>,
    /// The Slack conversation that caused this request, which then gets a copy of its card.
    #[serde(
        default,
        deserialize_with = "optional_object",
        skip_serializing_if = "Option::is_none"
    )]
    pub reply_to: Option<ReplyTo>,
    #[serde(
        default,
        deserialize_with = "null_as_default",
        skip_serializing_if = "BTreeMap::is_empty"
    )]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    pub labels: BTreeMap<String, String>,
    /// The name of a configured target. Without one, the pause is handed back to a claim.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// Cancels the pause once its owner has not waited on it for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub withdraw_after: Option<Span>,
    /// If it is approved at once, claim it in the same step. The answer then has `claim`.
    #[serde(
        default,
        deserialize_with = "optional_object",
        skip_serializing_if = "Option::is_none"
    )]
    pub claim: Option<ClaimTerms>,
    /// Any JSON. The claim gives it back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<Raw>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ClaimTerms {
    /// 60 s by default, and at most 1 h.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<Span>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplyTo {
    /// A Slack channel id. The copy is posted only if the route's `reply_in` lists it.
    pub channel: String,
    /// The `ts` of the thread's first message. Without it, the copy goes in the channel itself.
    pub thread_ts: Option<String>,
}
