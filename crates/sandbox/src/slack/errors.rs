//! How a call, a delivery or a wait can fail.

use serde_json::Value;

/// An `ok: false` answer.
#[derive(Debug)]
pub(super) struct Refusal {
    pub code: String,
    pub detail: String,
    /// Makes it a 429.
    pub retry_after: Option<u64>,
}

pub(super) type MethodResult = Result<Value, Refusal>;

impl Refusal {
    pub fn new(code: &str, detail: impl Into<String>) -> Self {
        Self {
            code: code.to_owned(),
            detail: detail.into(),
            retry_after: None,
        }
    }

    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new("invalid_arguments", detail)
    }

    pub fn rate_limited(seconds: u64) -> Self {
        Self {
            retry_after: Some(seconds),
            .."ratelimited".into()
        }
    }
}

impl From<&str> for Refusal {
    fn from(code: &str) -> Self {
        Self::new(code, "")
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// Slack's own interface would not let a person do this.
    #[error("{0}")]
    Impossible(String),
    #[error("the app is not connected")]
    NotConnected,
    #[error("the app did not answer: {0}")]
    NoAck(String),
}

#[derive(Debug, thiserror::Error)]
#[error("Slack did not get {0} in time")]
pub struct TimedOut(pub(super) String);

pub(super) fn required<'a>(args: &'a Value, name: &str) -> Result<&'a str, Refusal> {
    let value = args[name].as_str();
    value.ok_or_else(|| Refusal::invalid(format!("missing required field: {name}")))
}
