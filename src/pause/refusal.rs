//! Why a command was not carried out, in words for whoever sent it.

use pausegate_wire::{json::Raw, time::Span};
use serde::Serialize;

use crate::config::Limits;

/// Stable: clients branch on these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    NotFound,
    NotAllowed,
    StepUpRequired,
    NotPending,
    StaleRevision,
    IdempotencyConflict,
    ClaimLost,
    NotPaused,
    RunFinished,
    NotFailed,
    NotFinished,
    InvalidRequest,
    NoRoute,
    PolicyError,
    NoteRequired,
    EditRefused,
    LimitExceeded,
    Throttled,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub code: Code,
    /// The cause and the fix. It may quote the sender, so escape it like any agent text.
    pub detail: String,
    pub field: Option<String>,
    /// The name of the limit, under `[limits]`.
    pub limit: Option<&'static str>,
}

impl Refusal {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self {
            code,
            detail: detail.into(),
            field: None,
            limit: None,
        }
    }

    /// Whether a verdict was refused because its pause has ended, or has been deleted since. Use it
    /// only for a pause that is known to have existed.
    pub fn is_too_late(&self) -> bool {
        matches!(self.code, Code::NotPending | Code::NotFound)
    }

    pub fn at(self, field: &str) -> Self {
        Self {
            field: Some(field.into()),
            ..self
        }
    }

    pub fn invalid(field: &str, hint: impl std::fmt::Display) -> Self {
        Self::new(Code::InvalidRequest, format!("`{field}`: {hint}")).at(field)
    }

    pub fn not_allowed(why: impl Into<String>) -> Self {
        Self::new(Code::NotAllowed, why)
    }

    pub fn not_found(what: &str) -> Self {
        let detail = format!("there is no such {what}, or this key cannot see it");
        Self::new(Code::NotFound, detail)
    }

    pub fn key_ended() -> Self {
        Self::not_allowed("the key that made this request has ended")
    }

    pub fn run_finished() -> Self {
        let detail = "this run has finished or was cancelled: use a new run_id";
        Self::new(Code::RunFinished, detail)
    }

    pub fn under_a_stop() -> Self {
        Self::not_allowed(
            "this run's workflow is stopped, and only an operator can take a run out of a stop",
        )
    }

    pub fn bad_cursor() -> Self {
        Self::invalid(
            "cursor",
            "pass the next_cursor of the page before, or leave it out",
        )
    }

    pub fn over_limit(limit: &'static str, what: impl std::fmt::Display) -> Self {
        let detail = format!("{what}, or raise limits.{limit}");
        Self {
            limit: Some(limit),
            ..Self::new(Code::LimitExceeded, detail)
        }
    }

    /// Callers see the limit `stored`, but Redis's memory set it, so raising that would not help.
    pub fn no_room(detail: &str) -> Self {
        Self {
            limit: Some("stored"),
            ..Self::new(Code::LimitExceeded, detail)
        }
    }
}

pub fn check_length(
    field: &str,
    text: &str,
    limit: &'static str,
    most: usize,
) -> Result<(), Refusal> {
    match text.chars().nth(most) {
        None => Ok(()),
        Some(_) => {
            let what = format!("`{field}` is over {most} characters: shorten it");
            Err(Refusal::over_limit(limit, what).at(field))
        }
    }
}

pub fn check_depth(field: &str, value: &Raw, limits: &Limits) -> Result<(), Refusal> {
    if !value.nests_deeper_than(limits.depth) {
        return Ok(());
    }
    let what = format!("`{field}` nests deeper than {}: flatten it", limits.depth);
    Err(Refusal::over_limit("depth", what).at(field))
}

/// For JSON that people will be shown: it must be small enough, and have no key twice.
pub fn check_json(
    field: &str,
    value: &Raw,
    (limit, most): (&'static str, usize),
    limits: &Limits,
) -> Result<(), Refusal> {
    if value.get().len() > most {
        let what = format!("`{field}` is over {most} bytes: send less");
        return Err(Refusal::over_limit(limit, what).at(field));
    }
    check_depth(field, value, limits)?;
    match value.tree().repeated_key() {
        None => Ok(()),
        Some(key) => {
            let key = pausegate_wire::text::shortened(key, 60);
            let hint = format!(
                "the key {key:?} appears twice, so different programs could read different values: keep one"
            );
            Err(Refusal::invalid(field, hint))
        }
    }
}

pub fn check_positive(field: &str, span: Option<Span>) -> Result<(), Refusal> {
    match span.is_some_and(|span| span.0.is_zero()) {
        true => Err(Refusal::invalid(field, "it must be longer than zero")),
        false => Ok(()),
    }
}
