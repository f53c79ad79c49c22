//! The HTTP side of the Web API and of `response_url`: arguments, tokens, faults and replies.

use axum::body::Bytes;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Map, Value, json};

use super::{
    errors::{MethodResult, Refusal},
    faults::Effect,
    handle::StandIn,
    lookups::FORM_ONLY,
    validate,
    workspace::Workspace,
};

/// Stands for a 500 among the error codes.
const SERVER_ERROR: &str = "http_500";
const VALIDATE: &str = "blocks.validate";

pub(super) fn routes() -> Router<StandIn> {
    Router::new()
        .route("/api/{method}", get(api).post(api))
        .route("/respond/{id}", post(respond))
}

async fn api(
    State(slack): State<StandIn>,
    Path(method): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let parsed = arguments(&method, &query.unwrap_or_default(), &headers, &body);
    let args = parsed.clone().unwrap_or_default();
    let bearer = header_text(&headers, header::AUTHORIZATION).strip_prefix("Bearer ");
    let answer = slack
        .answer(&method, &args, |workspace| {
            parsed.ok_or("invalid_json")?;
            (workspace.rate_tiers).admit(&method, workspace.settings.rate_window)?;
            if method == VALIDATE {
                return workspace.validate(&args);
            }
            if method == "apps.connections.open" {
                let replica = slack.check_app_token(workspace, bearer)?;
                return Ok(slack.open_connection(workspace, replica));
            }
            let in_form = args["token"].as_str().filter(|_| !is_json(&headers));
            slack.check_bot_token(workspace, bearer.or(in_form))?;
            workspace.call(&method, &args)
        })
        .await;
    let scopes = slack.workspace().settings.scopes.join(",");
    (
        [("x-oauth-scopes", scopes)],
        reply(&method, answer, StatusCode::OK),
    )
        .into_response()
}

async fn respond(State(slack): State<StandIn>, Path(id): Path<String>, body: Bytes) -> Response {
    let args: Value = serde_json::from_slice(&body).unwrap_or_default();
    let act = |workspace: &mut Workspace| workspace.respond(&id, &args).map(|_| json!({}));
    let answer = slack.answer("response_url", &args, act).await;
    reply("response_url", answer, StatusCode::NOT_FOUND)
}

impl StandIn {
    /// Runs a call under any fault that matches it, and records it.
    async fn answer(
        &self,
        method: &str,
        args: &Value,
        act: impl FnOnce(&mut Workspace) -> MethodResult,
    ) -> MethodResult {
        let (fault, cleared) = {
            let mut workspace = self.workspace();
            let fault = workspace.next_fault(method, args);
            (fault, workspace.faults_cleared.clone())
        };
        let Some(fault) = fault else {
            return self.change(|workspace| {
                let answer = act(workspace);
                workspace.record(method, args, answer.as_ref().err(), false);
                answer
            });
        };
        let refusal = match &fault {
            Effect::Error(code) => Some(code.as_str().into()),
            Effect::RateLimited(seconds) => Some(Refusal::rate_limited(*seconds)),
            Effect::ServerError | Effect::Hang => Some(SERVER_ERROR.into()),
            Effect::ActThenFail => Some("internal_error".into()),
            Effect::Hold | Effect::Delay(_) => None,
        };
        let record = || self.change(|it| it.record(method, args, refusal.as_ref(), true));
        if matches!(fault, Effect::ActThenFail) {
            let _ = self.change(act);
            record();
            return refusal.map_or(Ok(Value::Null), Err);
        }
        // Recorded before any wait, so that a test can tell that a call is being held.
        record();
        match fault {
            Effect::Delay(by) => tokio::time::sleep(by).await,
            Effect::Hang | Effect::Hold => {
                let stopped = &self.shared.stopped;
                stopped.run_until_cancelled(cleared.cancelled()).await;
            }
            _ => {}
        }
        refusal.map_or_else(|| self.change(act), Err)
    }

    fn open_connection(&self, workspace: &mut Workspace, replica: usize) -> Value {
        let origin = match &workspace.settings.tls_front {
            Some(front) => format!("wss://{front}"),
            None => format!("ws://{}", self.address()),
        };
        let mut answer = workspace.sockets.issue_url(&origin, replica);
        if !workspace.settings.socket_mode_enabled {
            answer["response_metadata"] =
                json!({"messages": ["[WARN] Socket Mode is not turned on."]});
        }
        answer
    }

    fn check_bot_token(&self, workspace: &Workspace, token: Option<&str>) -> Result<(), Refusal> {
        let token = token.ok_or("not_authed")?;
        if self.credentials().replica_of(token).is_some() {
            Err("not_allowed_token_type".into())
        } else if token != self.credentials().bot_token {
            Err("invalid_auth".into())
        } else if workspace.settings.bot_token_revoked {
            Err("token_revoked".into())
        } else if workspace
            .settings
            .token_expires_in
            .is_some_and(|left| left.is_zero())
        {
            Err("token_expired".into())
        } else {
            Ok(())
        }
    }

    fn check_app_token(
        &self,
        workspace: &Workspace,
        token: Option<&str>,
    ) -> Result<usize, Refusal> {
        let token = token.ok_or("not_authed")?;
        if token == self.credentials().bot_token {
            return Err("not_allowed_token_type".into());
        }
        let replica = self.credentials().replica_of(token);
        let replica = replica.filter(|_| !workspace.settings.app_token_revoked);
        Ok(replica.ok_or("invalid_auth")?)
    }
}

/// The query string and the body as one object; none if the body is not the JSON it claims to be.
fn arguments(method: &str, query: &str, headers: &HeaderMap, body: &[u8]) -> Option<Value> {
    let mut args = form(query.as_bytes());
    if !is_json(headers) {
        args.extend(form(body));
    } else if !body.is_empty() && !FORM_ONLY.contains(&method) {
        args.extend(serde_json::from_slice::<Map<_, _>>(body).ok()?);
    }
    for name in ["blocks", "message", "view", "metadata"] {
        if let Some(value) = args.get_mut(name)
            && let Some(Ok(decoded)) = value.as_str().map(serde_json::from_str)
        {
            *value = decoded;
        }
    }
    Some(args.into())
}

fn form(encoded: &[u8]) -> Map<String, Value> {
    url::form_urlencoded::parse(encoded)
        .map(|(name, value)| (name.into_owned(), value.into()))
        .collect()
}

fn is_json(headers: &HeaderMap) -> bool {
    header_text(headers, header::CONTENT_TYPE).starts_with("application/json")
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> &str {
    let value = headers.get(name).and_then(|value| value.to_str().ok());
    value.unwrap_or_default()
}

fn reply(method: &str, answer: MethodResult, refused_status: StatusCode) -> Response {
    let refusal = match answer {
        Ok(mut body) => {
            body["ok"] = json!(true);
            return Json(body).into_response();
        }
        Err(refusal) => refusal,
    };
    let mut body = json!({"ok": false, "error": refusal.code});
    if refusal.code == "missing_scope" {
        body["needed"] = json!(refusal.detail);
    } else if method == VALIDATE
        && refusal.code != "invalid_arguments"
        && !refusal.detail.is_empty()
    {
        body["errors"] = validate::errors(&refusal.detail);
    } else if !refusal.detail.is_empty() {
        body["response_metadata"] = json!({"messages": [format!("[ERROR] {}", refusal.detail)]});
    }
    if method != VALIDATE && refusal.code == "invalid_blocks" && !refusal.detail.is_empty() {
        body["errors"] = json!([refusal.detail]);
    }
    if let Some(seconds) = refusal.retry_after {
        let retry_after = [(header::RETRY_AFTER, seconds.to_string())];
        (StatusCode::TOO_MANY_REQUESTS, retry_after, Json(body)).into_response()
    } else if refusal.code == SERVER_ERROR {
        (StatusCode::INTERNAL_SERVER_ERROR, "Server error").into_response()
    } else {
        (refused_status, Json(body)).into_response()
    }
}
