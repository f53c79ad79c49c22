//! The Web API client, with time-outs, metrics, `Retry-After` and a record of Slack's health.

use std::{collections::HashMap, sync::Arc, time::Instant};

use arc_swap::ArcSwapOption;
use parking_lot::{Mutex, MutexGuard};
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::{Value, json};
use tokio::sync::watch;
use url::Url;

use super::{
    allowance::Allowance,
    failure::{Class, Failure, KEPT_FOR_CLICKS, SOCKET_MODE_OFF},
    installation::Installation,
    transport::{self, Socket, Transport},
};
use crate::{
    config::{Config, LiveConfig, Secret},
    gate::SharedCalls,
};

pub type SlackResult<T = Value> = Result<T, Failure>;

const RESPONSE_HOSTS: [&str; 2] = ["hooks.slack.com", "hooks.slack-gov.com"];
const RESPONSE_URL: &str = "response_url";

#[derive(Clone)]
pub struct Api {
    inner: Arc<Inner>,
    /// Whether its calls leave a part of each limit for clicks.
    can_wait: bool,
}

struct Inner {
    transport: Transport,
    config: LiveConfig,
    url: Url,
    allowance: Allowance,
    /// The latest call's failure, if every call would fail in the same way.
    health: watch::Sender<Option<Failure>>,
    installation: ArcSwapOption<Installation>,
    /// For each method that Slack is rate-limiting, when it may be called again.
    retry_at: Mutex<HashMap<&'static str, Instant>>,
}

impl Api {
    /// With `calls`, it shares Slack's limits with the other replicas.
    pub fn new(config: LiveConfig, calls: Option<SharedCalls>) -> anyhow::Result<Self> {
        let url = config.get().slack.api_url.clone();
        let inner = Arc::new(Inner {
            transport: Transport::new(&url)?,
            config,
            url,
            allowance: Allowance(calls),
            health: watch::Sender::new(None),
            installation: ArcSwapOption::empty(),
            retry_at: Mutex::default(),
        });
        Ok(Self {
            inner,
            can_wait: false,
        })
    }

    /// For calls that no click depends on. They are throttled before they could use up a limit.
    pub(super) fn after_clicks(&self) -> Self {
        Self {
            can_wait: true,
            ..self.clone()
        }
    }

    pub(super) async fn can_spare(&self, method: &str) -> bool {
        self.inner.allowance.can_spare(method).await
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.inner.config.get()
    }

    /// The host and port of the proxy that calls go through.
    pub fn proxy(&self) -> Option<String> {
        transport::proxy_for(&self.inner.url)
    }

    pub(super) fn health(&self) -> watch::Receiver<Option<Failure>> {
        self.inner.health.subscribe()
    }

    /// Calls a method that takes JSON, as the bot.
    pub async fn post(&self, method: &'static str, body: &Value) -> SlackResult {
        let answer = self.call_as_bot(method, Method::POST, |it| it.json(body));
        let answer = answer.await.map(|(answer, _)| answer);
        answer.map_err(|failure| Failure {
            channel: body["channel"].as_str().map(Into::into),
            ..failure
        })
    }

    /// Calls a method that takes a query string, as the bot.
    pub async fn get(&self, method: &'static str, query: &[(&str, &str)]) -> SlackResult {
        let answer = self.call_as_bot(method, Method::GET, |it| it.query(query));
        Ok(answer.await?.0)
    }

    /// Asks Slack about the bot token, and remembers where it is installed. The answer also has
    /// the token's `scopes`, which Slack sends in a header.
    pub async fn auth_test(&self) -> SlackResult<(Installation, Value)> {
        let call = self.call_as_bot("auth.test", Method::POST, |it| it.json(&json!({})));
        let (mut answer, headers) = call.await?;
        let scopes = (headers.get("x-oauth-scopes")).and_then(|list| list.to_str().ok());
        let scopes = scopes.map(|list| list.split(',').map(str::trim).collect::<Vec<_>>());
        answer["scopes"] = json!(scopes);
        let no_team = || Failure::new("auth.test", "an answer with no team_id", Class::Unclear);
        let installation = Installation {
            team_id: answer["team_id"].as_str().ok_or_else(no_team)?.into(),
            enterprise_id: answer["enterprise_id"].as_str().map(str::to_owned),
        };
        (self.inner.installation).store(Some(Arc::new(installation.clone())));
        Ok((installation, answer))
    }

    /// What `auth.test` last said.
    pub(super) fn known_installation(&self) -> &ArcSwapOption<Installation> {
        &self.inner.installation
    }

    /// Whose people and payloads we accept. `slack.team_id` decides if the token disagrees with
    /// it, and until Slack has answered.
    pub(super) async fn installation(&self) -> SlackResult<Installation> {
        let known = self.inner.installation.load().as_deref().cloned();
        match (known, self.config().slack.team_id.clone()) {
            (Some(known), None) => Ok(known),
            (Some(known), Some(configured)) if known.agrees_with(&configured) => Ok(known),
            (_, Some(team_id)) => Ok(Installation {
                team_id,
                enterprise_id: None,
            }),
            (None, None) => Ok(self.auth_test().await?.0),
        }
    }

    /// A fresh address for a Socket Mode connection. It holds a ticket, so it is never logged.
    pub async fn socket_url(&self, app_token: &Secret) -> SlackResult<String> {
        let method = "apps.connections.open";
        let fill = |it: RequestBuilder| it.bearer_auth(app_token.expose()).json(&json!({}));
        let (answer, _) = (self.call(method, (Method::POST, &self.url_of(method)), fill)).await?;
        // Slack answers `ok` even then, with an address on which nothing will ever arrive.
        let warnings = answer["response_metadata"]["messages"].to_string();
        if warnings.contains("Socket Mode is not turned on") {
            return Err(Failure::new(method, SOCKET_MODE_OFF, Class::Setup));
        }
        Ok(answer["url"].as_str().unwrap_or_default().to_owned())
    }

    /// Asks Slack whether it would take a `message` or a `view`. That needs no token.
    pub async fn validate(&self, kind: &str, payload: &Value) -> SlackResult<()> {
        let (method, form) = ("blocks.validate", [(kind, payload.to_string())]);
        let url = self.url_of(method);
        self.call(method, (Method::POST, &url), |it| it.form(&form))
            .await?;
        Ok(())
    }

    pub(super) async fn open_socket(&self, address: &str) -> SlackResult<Socket> {
        self.inner.transport.open_socket(address).await
    }

    /// A payload's `response_url`, unless it leads anywhere but to Slack.
    pub(super) fn response_url(&self, written: &str) -> Option<Url> {
        let url = Url::parse(written).ok()?;
        // The config allows plain http for a stand-in on loopback only.
        let is_slack = match self.inner.url.scheme() {
            "http" => url.origin() == self.inner.url.origin(),
            _ => {
                let is_known = RESPONSE_HOSTS.contains(&url.host_str()?);
                is_known && url.scheme() == "https" && url.port().is_none()
            }
        };
        is_slack.then_some(url)
    }

    /// Posts to a `response_url`, with no token.
    pub(super) async fn respond(&self, url: Url, body: &Value) -> SlackResult {
        let call = self.call(RESPONSE_URL, (Method::POST, &url), |it| it.json(body));
        Ok(call.await?.0)
    }

    fn url_of(&self, method: &str) -> Url {
        let mut url = self.inner.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push(method);
        }
        url
    }

    async fn call_as_bot(
        &self,
        method: &'static str,
        verb: Method,
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> SlackResult<(Value, HeaderMap)> {
        let (config, url) = (self.config(), self.url_of(method));
        let fill = |request| fill(request).bearer_auth(config.slack.bot_token.expose());
        let answer = self.call(method, (verb, &url), fill).await;
        let failure = match &answer {
            Ok(_) => None,
            Err(failure) if matches!(failure.class, Class::Outage | Class::Token) => Some(failure),
            Err(_) => return answer,
        };
        self.inner.health.send_if_modified(|known| {
            std::mem::replace(known, failure.cloned()).as_ref() != failure
        });
        answer
    }

    async fn call(
        &self,
        method: &'static str,
        target: (Method, &Url),
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> SlackResult<(Value, HeaderMap)> {
        let retry_at = self.retry_at().get(method).copied();
        if let Some(wait) = retry_at.and_then(|at| at.checked_duration_since(Instant::now())) {
            return Err(Failure::new(method, "ratelimited", Class::Throttled(wait)));
        }
        if let Some(wait) = self.inner.allowance.take(method, self.can_wait).await {
            let code = if self.can_wait {
                KEPT_FOR_CLICKS
            } else {
                "ratelimited"
            };
            return Err(Failure::new(method, code, Class::Throttled(wait)));
        }
        metrics::counter!("pausegate_slack_calls_total", "method" => method).increment(1);
        let exchange = self.exchange(method, target, fill);
        let failure = match tokio::time::timeout(self.config().slack.timeout.0, exchange).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(failure)) => failure,
            Err(_) => Failure::after_sending(method, "no answer in time"),
        };
        // These two are limited by channel and by URL, not by method. The queue holds their lanes.
        if let Class::Throttled(wait) = failure.class
            && !["chat.postMessage", RESPONSE_URL].contains(&method)
        {
            self.retry_at().insert(method, Instant::now() + wait);
            self.inner.allowance.hold(method, wait).await;
        }
        let class = failure.class.label();
        metrics::counter!("pausegate_slack_errors_total", "method" => method, "class" => class)
            .increment(1);
        Err(failure)
    }

    async fn exchange(
        &self,
        method: &'static str,
        (verb, url): (Method, &Url),
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> SlackResult<(Value, HeaderMap)> {
        let response = self.inner.transport.send(method, (verb, url), fill).await?;
        let (status, headers) = (response.status(), response.headers().clone());
        if !status.is_success() {
            return Err(Failure::from_status(method, status, &headers));
        }
        let body = response.bytes().await;
        let body = body.map_err(|error| transport::describe(method, url, error))?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        if answer["error"].is_string() {
            Err(Failure::from_answer(method, &answer, &headers))
        } else if answer["ok"] == true || method == RESPONSE_URL {
            // A `response_url` may answer with a bare "ok".
            Ok((answer, headers))
        } else {
            Err(Failure::after_sending(
                method,
                "an answer that is not Slack's",
            ))
        }
    }

    fn retry_at(&self) -> MutexGuard<'_, HashMap<&'static str, Instant>> {
        self.inner.retry_at.lock()
    }
}
