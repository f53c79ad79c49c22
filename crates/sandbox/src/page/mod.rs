//! The stand-in's web page, and the JSON endpoints behind it.
//!
//! Whoever reaches these can approve anything, so each request must carry the page's token in its
//! path, name a loopback host, and come from no other origin.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde::Deserialize;
use serde_json::{Value, json};
use subtle::ConstantTimeEq;

use super::slack::{Ack, Message, SendError, StandIn, Surface, ids};

const LONG_POLL: Duration = Duration::from_secs(25);
const MESSAGES_PER_CHANNEL: usize = 200;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn routes() -> Router<StandIn> {
    Router::new()
        .route("/page/{token}", get(add_slash))
        .route("/page/{token}/", get(asset))
        .route("/page/{token}/assets/{name}", get(asset))
        .route("/page/{token}/state", get(state))
        .route("/page/{token}/click", post(click))
        .route("/page/{token}/submit", post(submit))
        .route("/page/{token}/command", post(command))
        .route("/page/{token}/home", post(open_home))
        .route("/page/{token}/close", post(close_modal))
        .route("/", get(async || wrong_address()))
        .layer(middleware::map_response(async |response: Response| {
            let headers = [
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::REFERRER_POLICY, "same-origin"),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::CACHE_CONTROL, "no-store"),
            ];
            (headers, response)
        }))
}

struct Failure(StatusCode, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

fn wrong_address() -> Failure {
    let hint = "open the whole address that `pausegate dev` printed";
    Failure(StatusCode::FORBIDDEN, hint.into())
}

fn gone(what: &str) -> Failure {
    Failure(StatusCode::NOT_FOUND, format!("there is no such {what}"))
}

/// Proof that a request may use the page. It holds the path's parameters.
struct Admitted(HashMap<String, String>);

impl FromRequestParts<StandIn> for Admitted {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, slack: &StandIn) -> Result<Self, Failure> {
        let path = Path::<HashMap<String, String>>::from_request_parts(parts, slack).await;
        let Path(path) = path.map_err(|_| wrong_address())?;
        let token = path.get("token").map(String::as_bytes).unwrap_or_default();
        let has_token = token.ct_eq(slack.credentials().page_token.as_bytes());
        if bool::from(has_token) && is_own_origin(&parts.headers).unwrap_or(false) {
            Ok(Self(path))
        } else {
            Err(wrong_address())
        }
    }
}

/// Any port will do, so that the page works through a forwarded one.
pub(super) fn is_own_origin(headers: &HeaderMap) -> Option<bool> {
    let host: Authority = headers.get(header::HOST)?.to_str().ok()?.parse().ok()?;
    let origin = headers.get(header::ORIGIN);
    Some(
        ["127.0.0.1", "localhost", "[::1]"].contains(&host.host())
            && origin.is_none_or(|origin| *origin == format!("http://{host}")),
    )
}

/// The cookie by which the stand-in provider knows a browser that has opened this page.
fn pass(slack: &StandIn) -> String {
    let digest = pausegate_wire::crypto::sha256_hex(&slack.credentials().page_token);
    format!("pausegate_sandbox_{}={digest}", slack.address().port())
}

pub(super) fn has_pass(slack: &StandIn, headers: &HeaderMap) -> bool {
    let (pass, lines) = (pass(slack), headers.get_all(header::COOKIE).iter());
    let mut cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    cookies.any(|cookie| cookie.trim_ascii().ct_eq(pass.as_bytes()).into())
}

async fn add_slash(_: Admitted, State(slack): State<StandIn>) -> Redirect {
    Redirect::temporary(&format!("/page/{}/", slack.credentials().page_token))
}

async fn asset(
    Admitted(path): Admitted,
    State(slack): State<StandIn>,
) -> Result<Response, Failure> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (content_type, body) = match path.get("name").map(String::as_str) {
        None => ("text/html; charset=utf-8", include_str!("index.html")),
        Some("style.css") => ("text/css; charset=utf-8", include_str!("style.css")),
        Some("icon.svg") => ("image/svg+xml", include_str!("icon.svg")),
        Some("app.js") => (SCRIPT, include_str!("app.js")),
        Some("blocks.js") => (SCRIPT, include_str!("blocks.js")),
        Some("text.js") => (SCRIPT, include_str!("text.js")),
        Some(_) => return Err(gone("file")),
    };
    let pass = format!(
        "{}; Path=/authorize; Max-Age=2592000; HttpOnly; SameSite=Lax",
        pass(&slack)
    );
    Ok((
        [
            (header::CONTENT_TYPE, content_type),
            (header::SET_COOKIE, &pass),
        ],
        body,
    )
        .into_response())
}

fn first_approver() -> String {
    ids::ALICE.to_owned()
}

fn first_channel() -> String {
    ids::APPROVALS.to_owned()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Viewer {
    #[serde(default = "first_approver")]
    user: String,
    /// Waits until the version differs from this one.
    since: Option<u64>,
    /// Lists only the cards of this pause.
    pause_id: Option<String>,
}

async fn state(
    _: Admitted,
    State(slack): State<StandIn>,
    Query(viewer): Query<Viewer>,
) -> Json<Value> {
    let changed = || (Some(slack.version()) != viewer.since).then_some(());
    slack.watch(LONG_POLL, changed).await;
    let version = slack.version();
    let mut channels = slack.channels();
    channels.retain(|it| is_open_to(&it.id, &viewer.user));
    let is_visible = |it: &Message| it.only_for.as_ref().is_none_or(|user| *user == viewer.user);
    let latest_in = |id: &str| {
        slack.latest(MESSAGES_PER_CHANNEL, |it| {
            it.channel == id && is_visible(it)
        })
    };
    let messages = match &viewer.pause_id {
        Some(pause_id) => slack.cards(pause_id),
        None => channels.iter().flat_map(|it| latest_in(&it.id)).collect(),
    };
    Json(json!({
        "version": version, "users": slack.users(), "groups": slack.groups(), "channels": channels,
        "messages": messages.iter().map(describe).collect::<Vec<_>>(),
        "modal": slack.modal(&viewer.user), "home": slack.home(&viewer.user),
    }))
}

/// A direct message is only for its one person.
fn is_open_to(channel: &str, user: &str) -> bool {
    channel.strip_prefix('D').is_none_or(|owner| owner == user)
}

fn describe(message: &Message) -> Value {
    let mut described = json!(message);
    described["pause_id"] = json!(message.pause_id());
    described["actions"] = json!(message.blocks.action_ids());
    described["visible_text"] = json!(message.visible_text());
    described
}

/// Names a message by `ts`, a modal or Home tab by `view_id`, or the newest card of `pause_id`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Click {
    #[serde(default = "first_approver")]
    user: String,
    ts: Option<String>,
    view_id: Option<String>,
    pause_id: Option<String>,
    block_id: Option<String>,
    action_id: String,
    value: Option<String>,
}

async fn click(_: Admitted, State(slack): State<StandIn>, Json(click): Json<Click>) -> Outcome {
    let (message, view);
    let surface = if let Some(view_id) = &click.view_id {
        let open = [slack.modal(&click.user), slack.home(&click.user)];
        view = open.into_iter().flatten().find(|view| view.id == *view_id);
        Surface::View(view.as_ref().ok_or_else(|| gone("view"))?)
    } else {
        message = match (&click.ts, &click.pause_id) {
            (Some(ts), _) => slack.message(ts),
            // A script clicks as soon as it has a pause, which may be before the card is out.
            (None, Some(pause_id)) => {
                let is_visible = |card: &Message| is_open_to(&card.channel, &click.user);
                slack.wait_card(pause_id, is_visible).await.ok()
            }
            (None, None) => None,
        };
        Surface::Message(message.as_ref().ok_or_else(|| gone("message"))?)
    };
    let (block_id, value) = (click.block_id.as_deref(), click.value.as_deref());
    let person = slack.person(&click.user);
    outcome(
        person
            .operate(surface, block_id, &click.action_id, value)
            .await,
    )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Submission {
    #[serde(default = "first_approver")]
    user: String,
    /// The modal's `hash` as it was shown, so that one that has changed since is not submitted.
    hash: Option<String>,
    #[serde(default)]
    values: BTreeMap<String, String>,
}

async fn submit(
    _: Admitted,
    State(slack): State<StandIn>,
    Json(form): Json<Submission>,
) -> Outcome {
    let modal = slack.modal(&form.user);
    let modal = modal.filter(|it| form.hash.as_ref().is_none_or(|hash| *hash == it.hash));
    let modal = modal.ok_or_else(|| gone("modal"))?;
    let values = form.values.iter();
    let values: Vec<_> = values.map(|(name, value)| (&**name, &**value)).collect();
    outcome(slack.person(&form.user).submit(&modal, &values).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Typed {
    #[serde(default = "first_approver")]
    user: String,
    #[serde(default = "first_channel")]
    channel: String,
    text: String,
}

async fn command(_: Admitted, State(slack): State<StandIn>, Json(typed): Json<Typed>) -> Outcome {
    let person = slack.person(&typed.user);
    outcome(person.command(&typed.channel, &typed.text).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Who {
    #[serde(default = "first_approver")]
    user: String,
}

async fn open_home(_: Admitted, State(slack): State<StandIn>, Json(who): Json<Who>) -> Outcome {
    outcome(slack.person(&who.user).open_home().await)
}

async fn close_modal(_: Admitted, State(slack): State<StandIn>, Json(who): Json<Who>) -> Outcome {
    slack.person(&who.user).close_modal();
    Ok(Json(json!({"ack": null})))
}

type Outcome = Result<Json<Value>, Failure>;

fn outcome(sent: Result<Ack, SendError>) -> Outcome {
    match sent {
        Ok(ack) if ack.status == 200 => Ok(Json(json!({"ack": ack.body}))),
        Ok(ack) => {
            let error = format!("the app answered with status {}", ack.status);
            Err(Failure(StatusCode::BAD_GATEWAY, error))
        }
        Err(SendError::Impossible(why)) => Err(Failure(StatusCode::CONFLICT, why)),
        Err(error) => Err(Failure(StatusCode::BAD_GATEWAY, error.to_string())),
    }
}
