//! The proxy in front of a Streamable HTTP server. Each request goes to the one upstream address.

use std::{
    net::SocketAddr,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Context as _, ensure};
use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, HeaderName, Method, StatusCode, header},
    response::{IntoResponse, Response},
    serve::ListenerExt,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures::StreamExt;
use parking_lot::Mutex;
use pausegate_wire::{Outcome, crypto::sha256_hex, json::Raw, net};
use subtle::ConstantTimeEq;
use tokio::{sync::oneshot, time::timeout};
use tokio_util::task::TaskTracker;
use url::Url;

use super::{
    gatekeeper::{Context, Disposition, Gatekeeper, Running},
    message::{Call, Fields, Kind, LARGEST_MESSAGE, Message, Rejection, canonical},
    remark,
};
use crate::client::sse::{Frame, Parser};

const SHORTEST_TOKEN: usize = 16;
const HEADER_MISMATCH: i32 = -32020;
/// The headers that are relayed, besides those that start with `mcp-`. Each side has its own credentials.
const TO_SERVER: [&str; 5] = [
    "accept",
    "last-event-id",
    "user-agent",
    "traceparent",
    "tracestate",
];
const TO_CLIENT: [&str; 5] = [
    "content-type",
    "cache-control",
    "allow",
    "retry-after",
    "x-accel-buffering",
];

struct HeldCall {
    session: String,
    id: String,
    /// Dropping it cancels the call.
    cancel: oneshot::Sender<()>,
}

struct Front {
    gatekeeper: Arc<Gatekeeper>,
    upstream: Url,
    http: reqwest::Client,
    token_digest: String,
    upstream_token: Option<String>,
    held: Mutex<Vec<HeldCall>>,
    holding: TaskTracker,
}

pub async fn serve(
    gatekeeper: Arc<Gatekeeper>,
    upstream: Url,
    listen: SocketAddr,
) -> anyhow::Result<ExitCode> {
    let variable =
        |name| Some(std::env::var(name).ok()?.trim().to_owned()).filter(|it| !it.is_empty());
    let token = variable("PAUSEGATE_PROXY_TOKEN").filter(|token| token.len() >= SHORTEST_TOKEN);
    let token = token.with_context(|| format!(
        "set PAUSEGATE_PROXY_TOKEN to a new secret of at least {SHORTEST_TOKEN} characters, which clients \
         then send as their bearer token"
    ))?;
    ensure!(
        matches!(upstream.scheme(), "http" | "https"),
        "--upstream must look like http://127.0.0.1:3001/mcp"
    );
    let mut http = reqwest::Client::builder()
        .connect_timeout(Duration::from_secs(5))
        .redirect(reqwest::redirect::Policy::none())
        // A call that is sent again could run twice.
        .retry(reqwest::retry::never());
    if net::is_loopback(&upstream) {
        http = http.no_proxy();
    }
    let front = Front {
        gatekeeper,
        upstream,
        http: http.build()?,
        token_digest: sha256_hex(token),
        upstream_token: variable("PAUSEGATE_UPSTREAM_TOKEN"),
        held: Mutex::default(),
        holding: TaskTracker::new(),
    };

    let told_to_stop = super::told_to_stop()?;
    let listener = (tokio::net::TcpListener::bind(listen).await).with_context(|| {
        format!("cannot listen on {listen}: stop what is there, or choose another address")
    })?;
    remark(format!(
        "listening on http://{}/mcp",
        listener.local_addr()?
    ));
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let front = Arc::new(front);
    let app = Router::new().fallback(handle).with_state(front.clone());
    tokio::select! {
        served = axum::serve(listener, app) => served?,
        () = told_to_stop => {}
    }
    front.held.lock().clear();
    // Each call that was held starts the withdrawal of its card as it ends.
    front.holding.close();
    let _ = timeout(super::CLEANUP_TIME, front.holding.wait()).await;
    Ok(ExitCode::SUCCESS)
}

fn header<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    Some(headers.get(name)?.to_str().unwrap_or(""))
}

fn relayed(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let is_relayed =
        |name: &HeaderName| name.as_str().starts_with("mcp-") || names.contains(&name.as_str());
    let kept = headers.iter().filter(|(name, _)| is_relayed(name));
    kept.map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

fn json(status: StatusCode, body: String) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
}

async fn handle(State(front): State<Arc<Front>>, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let headers = &parts.headers;
    let is_local = |origin: &str| Url::parse(origin).is_ok_and(|origin| net::is_loopback(&origin));
    if !header(headers, "origin").is_none_or(is_local) {
        return (
            StatusCode::FORBIDDEN,
            "Pages on other hosts may not use this proxy.",
        )
            .into_response();
    }
    let credentials = header(headers, "authorization").and_then(|value| value.split_once(' '));
    let token = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let digest = sha256_hex(token.map_or("", |(_, token)| token.trim()));
    if !bool::from(digest.as_bytes().ct_eq(front.token_digest.as_bytes())) {
        let why = "Send the proxy's PAUSEGATE_PROXY_TOKEN as a bearer token.";
        return (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            why,
        )
            .into_response();
    }
    match parts.method {
        // Any body is dropped, since it has not been read for calls.
        Method::GET | Method::DELETE => {
            front
                .forward(parts.method, headers, None, Expected::Nothing)
                .await
        }
        Method::POST => match to_bytes(body, LARGEST_MESSAGE).await {
            Ok(bytes) => (front.post(headers, &bytes).await)
                .unwrap_or_else(|it| json(StatusCode::BAD_REQUEST, it.reply())),
            Err(_) => json(
                StatusCode::PAYLOAD_TOO_LARGE,
                Rejection::too_large().reply(),
            ),
        },
        _ => (
            StatusCode::METHOD_NOT_ALLOWED,
            [(header::ALLOW, "GET, POST, DELETE")],
        )
            .into_response(),
    }
}

/// Whether each such header says `value`. A server or gateway may route by the header alone.
fn agrees(headers: &HeaderMap, name: &str, value: Option<&str>) -> bool {
    headers.get_all(name).iter().all(|said| {
        let wrapped = said
            .to_str()
            .ok()
            .and_then(|said| said.strip_prefix("=?base64?")?.strip_suffix("?="));
        let decoded = wrapped.and_then(|wrapped| STANDARD.decode(wrapped).ok());
        Some(decoded.as_deref().unwrap_or(said.as_bytes())) == value.map(str::as_bytes)
    })
}

/// What the response to a relayed request will tell us.
enum Expected {
    Nothing,
    Tools,
    Outcome(Running),
}

impl Front {
    async fn post(&self, headers: &HeaderMap, body: &[u8]) -> Result<Response, Rejection> {
        let message = Message::read(body)?;
        let call = match &message.kind {
            Kind::Call(call) => Some(call),
            _ => None,
        };
        if !agrees(headers, "mcp-method", message.method.as_deref())
            || call.is_some_and(|call| !agrees(headers, "mcp-name", Some(&call.tool)))
        {
            let why = "Mcp-Method or Mcp-Name differs from the body";
            return Err(Rejection::new(message.id.as_ref(), HEADER_MISMATCH, why));
        }
        let session = header(headers, "mcp-session-id").unwrap_or("");
        let expected = match &message.kind {
            Kind::Call(call) => return Ok(self.gate(headers, session, call).await),
            Kind::Cancel(id) if self.cancel(session, id) => {
                return Ok(StatusCode::ACCEPTED.into_response());
            }
            Kind::List(_) => Expected::Tools,
            Kind::Cancel(_) | Kind::Other => Expected::Nothing,
        };
        Ok(self
            .forward(Method::POST, headers, Some(&message.raw), expected)
            .await)
    }

    /// Whether the call was held. Clients with no session can share an id, and then all are cancelled.
    fn cancel(&self, session: &str, id: &Raw) -> bool {
        let (id, mut held) = (canonical(id), self.held.lock());
        let is_it = |call: &mut HeldCall| call.session == session && call.id == id;
        held.extract_if(.., is_it)
            .filter(|call| !call.cancel.is_closed())
            .count()
            > 0
    }

    async fn gate(&self, headers: &HeaderMap, session: &str, call: &Call) -> Response {
        let context = Context {
            session: session.into(),
            has_mirrored_args: headers
                .keys()
                .any(|name| name.as_str().starts_with("mcp-param-")),
            survives_drop: AtomicBool::new(!call.is_modern),
        };
        let (cancel, cancelled) = oneshot::channel();
        {
            let mut held = self.held.lock();
            held.retain(|call| !call.cancel.is_closed());
            held.push(HeldCall {
                session: session.into(),
                id: canonical(&call.id),
                cancel,
            });
        }
        let holding = self.holding.token();
        let mut deciding = Box::pin(self.gatekeeper.decide(call, &context));
        let decided = tokio::select! {
            biased;
            _ = cancelled => None,
            decided = &mut deciding => Some(decided),
        };
        context.survives_drop.store(false, Ordering::Relaxed);
        drop((deciding, holding));
        match decided {
            Some(Disposition::Forward(message, running)) => {
                self.forward(
                    Method::POST,
                    headers,
                    Some(&message),
                    Expected::Outcome(running),
                )
                .await
            }
            Some(Disposition::Reply(reply)) => json(StatusCode::OK, reply),
            None => json(
                StatusCode::OK,
                call.not_run("The call was cancelled, and did not run."),
            ),
        }
    }

    async fn forward(
        &self,
        method: Method,
        headers: &HeaderMap,
        body: Option<&Raw>,
        mut expected: Expected,
    ) -> Response {
        let mut request = self
            .http
            .request(method, self.upstream.clone())
            .headers(relayed(headers, &TO_SERVER));
        if let Some(body) = body {
            // We set the content type, since another charset would make the server read other text than we did.
            request = request
                .header(header::CONTENT_TYPE, "application/json")
                .body(body.get().to_owned());
        }
        if let Some(token) = &self.upstream_token {
            request = request.bearer_auth(token);
        }
        let response = match request.send().await {
            Ok(response) => response,
            Err(error) => {
                if let (Expected::Outcome(running), true) = (expected, error.is_connect()) {
                    self.gatekeeper.report(
                        running,
                        Outcome::Skipped,
                        Some("the MCP server could not be reached"),
                    );
                }
                let cause = anyhow::Error::from(error.without_url());
                let why = format!("The MCP server did not answer: {}", cause.root_cause());
                return (StatusCode::BAD_GATEWAY, why).into_response();
            }
        };

        let (status, headers) = (response.status(), relayed(response.headers(), &TO_CLIENT));
        let gatekeeper = self.gatekeeper.clone();
        let mut observe = move |message: &[u8]| {
            let message: Fields = serde_json::from_slice(message).unwrap_or_default();
            gatekeeper.hints.notice(&message);
            if message.contains_key("result") || message.contains_key("error") {
                match std::mem::replace(&mut expected, Expected::Nothing) {
                    Expected::Tools => gatekeeper.hints.learn(&message),
                    Expected::Outcome(running) => gatekeeper.finish(running, &message),
                    Expected::Nothing => {}
                }
            }
        };
        if !header(&headers, "content-type")
            .is_some_and(|kind| kind.starts_with("text/event-stream"))
        {
            return match response.bytes().await {
                Ok(bytes) => {
                    observe(&bytes);
                    (status, headers, Body::from(bytes)).into_response()
                }
                Err(_) => (
                    StatusCode::BAD_GATEWAY,
                    "The MCP server's answer was cut off.",
                )
                    .into_response(),
            };
        }
        let mut parser = Parser::default();
        let chunks = response.bytes_stream().inspect(move |chunk| {
            let frames = chunk
                .as_ref()
                .ok()
                .and_then(|chunk| parser.feed(chunk).ok());
            for frame in frames.into_iter().flatten() {
                if let Frame::Event(event) = frame {
                    observe(event.data.as_bytes());
                }
            }
        });
        (status, headers, Body::from_stream(chunks)).into_response()
    }
}
