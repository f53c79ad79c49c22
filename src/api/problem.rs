//! Errors as RFC 9457 problem documents.

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use pausegate_wire::text::shortened;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    gate::{self, StoreError},
    pause::{Code, Refusal},
};

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    /// Stable: branch on this.
    code: Box<str>,
    /// The cause, and how to fix it.
    detail: Box<str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<Box<str>>,
    /// The name of the limit, under `[limits]` in the config.
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'static str>,
}

pub type ApiResult<T> = Result<T, Problem>;

impl Problem {
    pub fn new(status: StatusCode, code: &str, detail: &str) -> Self {
        Self {
            kind: "about:blank",
            title: status.canonical_reason().unwrap_or("Error"),
            status: status.as_u16(),
            code: code.into(),
            detail: shortened(detail, 1000).into(),
            field: None,
            limit: None,
        }
    }

    pub fn internal() -> Self {
        let detail = "Pausegate failed on this request: see its log";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", detail)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match (refusal.code, refusal.limit) {
            (_, Some("body" | "args" | "message")) => StatusCode::PAYLOAD_TOO_LARGE,
            (_, Some("pending" | "held_messages" | "stored")) => StatusCode::TOO_MANY_REQUESTS,
            (Code::Throttled, _) => StatusCode::TOO_MANY_REQUESTS,
            (Code::NotFound, _) => StatusCode::NOT_FOUND,
            (Code::NotAllowed | Code::StepUpRequired, _) => StatusCode::FORBIDDEN,
            (
                Code::NotPending
                | Code::StaleRevision
                | Code::IdempotencyConflict
                | Code::ClaimLost
                | Code::NotPaused
                | Code::RunFinished
                | Code::NotFailed
                | Code::NotFinished,
                _,
            ) => StatusCode::CONFLICT,
            (
                Code::InvalidRequest
                | Code::NoRoute
                | Code::PolicyError
                | Code::NoteRequired
                | Code::EditRefused
                | Code::LimitExceeded,
                _,
            ) => StatusCode::UNPROCESSABLE_ENTITY,
        };
        let code = serde_json::json!(refusal.code);
        Self {
            field: refusal.field.map(|field| shortened(&field, 200).into()),
            limit: refusal.limit,
            ..Self::new(status, code.as_str().unwrap_or_default(), &refusal.detail)
        }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let unavailable = StatusCode::SERVICE_UNAVAILABLE;
        match &error {
            StoreError::Refused(_) | StoreError::Unfit(_) => {
                tracing::warn!(%error, "answering 503");
                let detail = "Redis cannot be used until an operator acts, and Pausegate's log says why. \
                              Retry then, with the same Idempotency-Key if there was one";
                Self::new(unavailable, "store_unavailable", detail)
            }
            StoreError::Unavailable(_) => {
                tracing::warn!(%error, "answering 503");
                let detail = "Redis is unavailable or has not confirmed, so the outcome is unknown: \
                              retry, with the same Idempotency-Key if there was one";
                Self::new(unavailable, "store_unavailable", detail)
            }
            StoreError::Newer => {
                tracing::warn!(%error, "answering 503");
                Self::new(unavailable, "newer_format", &error.to_string())
            }
            StoreError::Full => {
                tracing::warn!(%error, "answering 503");
                Self::new(unavailable, "store_full", &error.to_string())
            }
            StoreError::Tampered(_) => {
                crate::gate::count_integrity_failures(1);
                tracing::error!(%error, "refusing to act on a stored record");
                Self::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    "integrity_failure",
                    &error.to_string(),
                )
            }
        }
    }
}

impl From<gate::Error> for Problem {
    fn from(error: gate::Error) -> Self {
        match error {
            gate::Error::Refused(refusal) => refusal.into(),
            gate::Error::Store(error) => error.into(),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let is_429 = status == StatusCode::TOO_MANY_REQUESTS;
        let limit = self.limit.filter(|_| is_429);
        let reached = limit.map(|limit| super::over_limit::Reached(limit, self.detail.clone()));
        let mut response = (
            status,
            [(header::CONTENT_TYPE, "application/problem+json")],
            Json(self),
        )
            .into_response();
        if let Some(reached) = reached {
            response.extensions_mut().insert(reached);
        }
        let extra = match status.as_u16() {
            401 => Some((header::WWW_AUTHENTICATE, "Bearer")),
            429 | 503 => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
