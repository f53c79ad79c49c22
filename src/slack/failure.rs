//! Why a call to Slack failed, sorted by what can be done about it.

use std::time::Duration;

use pausegate_wire::text::{one_line, shortened};
use reqwest::{StatusCode, header};
use serde_json::Value;

/// Codes of our own, for failures that have a hint but no code from Slack.
pub const UNTRUSTED_CERTIFICATE: &str = "a certificate from an unknown authority";
pub const SOCKET_MODE_OFF: &str = "Socket Mode is off";
pub const KEPT_FOR_CLICKS: &str = "the rest of the limit is kept for clicks";
pub const NO_WORKSPACE: &str = "an org-wide token";

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Wait this long.
    Throttled(Duration),
    /// Slack is down or out of reach. A call that was sent may have taken effect.
    Outage,
    /// Slack failed on this one call, which may have taken effect.
    Unclear,
    /// The token is refused, and so is every call, until an operator acts.
    Token,
    /// This call is refused until an operator acts.
    Setup,
    /// The request itself must change.
    Rejected,
    /// What the call is about is not there.
    Gone,
}

impl Class {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Throttled(_) => "throttled",
            Self::Outage => "outage",
            Self::Unclear => "unclear",
            Self::Token => "token",
            Self::Setup => "setup",
            Self::Rejected => "rejected",
            Self::Gone => "gone",
        }
    }

    /// Whether trying again can work with no operator acting.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Throttled(_) | Self::Outage | Self::Unclear)
    }

    fn of(code: &str) -> Self {
        match code {
            "service_unavailable"
            | "request_timeout"
            | "team_added_to_org"
            | "org_login_required"
            | "external_channel_migrating" => Self::Outage,
            "internal_error" | "fatal_error" | "update_failed" => Self::Unclear,
            "invalid_auth"
            | "not_authed"
            | "token_revoked"
            | "token_expired"
            | "account_inactive"
            | "not_allowed_token_type" => Self::Token,
            "invalid_blocks"
            | "invalid_blocks_format"
            | "invalid_message"
            | "invalid_view"
            | "msg_blocks_too_long"
            | "msg_too_long"
            | "no_text"
            | "invalid_arguments"
            | "block_mismatch"
            | "view_too_large" => Self::Rejected,
            _ if code.contains("metadata") => Self::Rejected,
            "message_not_found"
            | "cant_update_message"
            | "edit_window_closed"
            | "is_inactive"
            | "user_not_found"
            | "users_not_found"
            | "user_not_visible"
            | "user_not_in_channel" => Self::Gone,
            _ => Self::Setup,
        }
    }
}

/// `wording::hints` displays it with its fix. It holds no URL and no whole body, since those can
/// hold secrets.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub method: &'static str,
    /// Slack's error code, or what happened instead of an answer.
    pub code: String,
    pub class: Class,
    /// What else is known, such as which block Slack refused and why.
    pub detail: Option<String>,
    /// Slack may have done what was asked although the call failed.
    pub may_have_taken_effect: bool,
    /// With `missing_scope`.
    pub needed_scope: Option<Box<str>>,
    pub channel: Option<Box<str>>,
}

impl Failure {
    pub(super) fn new(method: &'static str, code: &str, class: Class) -> Self {
        Self {
            method,
            code: one_line(&shortened(code, 200)),
            class,
            detail: None,
            may_have_taken_effect: class == Class::Unclear,
            needed_scope: None,
            channel: None,
        }
    }

    pub(super) fn is_throttled(&self) -> bool {
        matches!(self.class, Class::Throttled(_))
    }

    /// An outage that showed only once the request was on its way.
    pub(super) fn after_sending(method: &'static str, what: &str) -> Self {
        Self {
            may_have_taken_effect: true,
            ..Self::new(method, what, Class::Outage)
        }
    }

    pub(super) fn from_status(
        method: &'static str,
        status: StatusCode,
        headers: &header::HeaderMap,
    ) -> Self {
        let code = format!("HTTP {}", status.as_u16());
        match status.as_u16() {
            429 => Self::rate_limited(method, headers),
            408 | 500.. => Self::after_sending(method, &code),
            _ => Self::new(method, &code, Class::Setup),
        }
    }

    /// From an answer with `ok: false`.
    pub(super) fn from_answer(
        method: &'static str,
        answer: &Value,
        headers: &header::HeaderMap,
    ) -> Self {
        let code = answer["error"].as_str().unwrap_or_default();
        if ["ratelimited", "rate_limited"].contains(&code) {
            return Self::rate_limited(method, headers);
        }
        // The second list repeats the first, where there are both.
        let lists = [&answer["errors"], &answer["response_metadata"]["messages"]];
        let detail = lists.into_iter().find_map(|list| {
            let reasons: Vec<_> = list.as_array()?.iter().filter_map(reason).collect();
            (!reasons.is_empty()).then(|| one_line(&shortened(&reasons.join("; "), 400)))
        });
        Self {
            detail,
            needed_scope: answer["needed"].as_str().map(|it| one_line(it).into()),
            ..Self::new(method, code, Class::of(code))
        }
    }

    fn rate_limited(method: &'static str, headers: &header::HeaderMap) -> Self {
        let asked = headers.get(header::RETRY_AFTER);
        let seconds = asked.and_then(|it| it.to_str().ok()?.trim().parse().ok());
        let wait = Duration::from_secs(seconds.unwrap_or(1).max(1)).min(LONGEST_RETRY_AFTER);
        Self::new(method, "ratelimited", Class::Throttled(wait))
    }
}

/// `blocks.validate` gives objects, where the other methods give strings.
fn reason(error: &Value) -> Option<String> {
    match (error["message"].as_str(), error["pointer"].as_str()) {
        (Some(message), Some(pointer)) => Some(format!("{message} at {pointer}")),
        (message, _) => message.or(error.as_str()).map(str::to_owned),
    }
}
