//! The Web API client: slack-morphism, with time-outs, metrics and a memory of how Slack last did.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use hyper_rustls::HttpsConnectorBuilder;
use rustls::crypto::CryptoProvider;
use serde_json::{Value, json};
use slack_morphism::{ClientResult, SlackClientApiCallContext, prelude::*};
use tokio::sync::watch;
use url::Url;

use super::{Class, Failure, workspace::Workspace};
use crate::config::{Config, LiveConfig, Secret};

pub type Answer<T = Value> = Result<T, Failure>;

const RESPONSE_HOSTS: [&str; 2] = ["hooks.slack.com", "hooks.slack-gov.com"];

#[derive(Clone)]
pub struct Api(Arc<Inner>);

struct Inner {
    client: SlackHyperClient,
    config: LiveConfig,
    /// The stand-in's address, when that is what we talk to.
    loopback: Option<Url>,
    /// The latest call's failure, if it was one that all calls would meet.
    trouble: watch::Sender<Option<Failure>>,
    workspace: ArcSwapOption<Workspace>,
}

impl Api {
    pub fn new(config: LiveConfig) -> anyhow::Result<Self> {
        let url = config.get().slack.api_url.clone();
        // The config allows plain http for loopback only.
        let is_loopback = url.scheme() == "http";
        let provider = CryptoProvider::get_default().context("no TLS provider is installed")?;
        let (builder, provider) = (HttpsConnectorBuilder::new(), provider.clone());
        let tls = match is_loopback {
            true => builder.with_tls_config(
                rustls::ClientConfig::builder_with_provider(provider)
                    .with_safe_default_protocol_versions()?
                    .with_root_certificates(rustls::RootCertStore::empty())
                    .with_no_client_auth(),
            ),
            false => builder.with_provider_and_native_roots(provider).context(
                "found no CA certificates to check Slack's against: install ca-certificates, or \
                 set SSL_CERT_FILE",
            )?,
        };
        // HTTP/1, so that a call that times out takes its dead connection with it.
        let connector = tls.https_or_http().enable_http1().build();
        let connector = SlackClientHyperConnector::with_connector(connector)
            .with_slack_api_url(url.as_str().trim_end_matches('/'));
        Ok(Self(Arc::new(Inner {
            client: SlackClient::new(connector),
            config,
            loopback: is_loopback.then_some(url),
            trouble: watch::Sender::new(None),
            workspace: ArcSwapOption::empty(),
        })))
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.0.config.get()
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.0.loopback.is_some()
    }

    pub(super) fn trouble(&self) -> watch::Receiver<Option<Failure>> {
        self.0.trouble.subscribe()
    }

    pub(super) fn known_workspace(&self) -> &ArcSwapOption<Workspace> {
        &self.0.workspace
    }

    /// Calls a method that takes JSON, as the bot.
    pub async fn post(&self, method: &'static str, body: &Value) -> Answer {
        let config = self.config();
        let answer = self.post_as(&config.slack.bot_token, method, body);
        let answer = self.noted(answer.await);
        answer.map_err(|failure| Failure {
            channel: body["channel"].as_str().map(str::to_owned),
            ..failure
        })
    }

    /// Calls a method that takes a query string, as the bot.
    pub async fn get(&self, method: &'static str, query: &[(&str, &str)]) -> Answer {
        let token = token_of(&self.config().slack.bot_token);
        let session = self.0.client.open_session(&token);
        let query: Vec<_> = (query.iter().map(|(name, value)| (*name, Some(*value)))).collect();
        let call = session.http_session_api.http_get(method, &query, None);
        self.noted(self.measured(method, call).await)
    }

    /// The bot token's scopes. They come in a header, which slack-morphism does not pass on.
    pub async fn scopes(&self) -> Option<Vec<String>> {
        let slack = &self.config().slack;
        let client = reqwest::Client::builder().no_proxy();
        let client = client.redirect(reqwest::redirect::Policy::none());
        let url = format!("{}/auth.test", slack.api_url.as_str().trim_end_matches('/'));
        let request = client.timeout(slack.timeout.0).build().ok()?.post(url);
        let answer = request.bearer_auth(slack.bot_token.expose()).send().await;
        let scopes = answer.ok()?.headers().get("x-oauth-scopes")?.clone();
        let scopes = scopes.to_str().ok()?.split(',');
        Some(scopes.map(|scope| scope.trim().to_owned()).collect())
    }

    /// A fresh address for a Socket Mode connection. It holds a ticket, so it is never logged.
    pub async fn socket_url(&self, app_token: &Secret) -> Answer<String> {
        let answer = self
            .post_as(app_token, "apps.connections.open", &json!({}))
            .await?;
        Ok(answer["url"].as_str().unwrap_or_default().to_owned())
    }

    /// A payload's `response_url`, unless it leads anywhere but to Slack.
    pub(super) fn response_url(&self, written: &str) -> Option<Url> {
        let url = Url::parse(written).ok()?;
        let is_slack = match &self.0.loopback {
            Some(stand_in) => url.origin() == stand_in.origin(),
            None => {
                let is_known = RESPONSE_HOSTS.contains(&url.host_str()?);
                is_known && url.scheme() == "https" && url.port().is_none()
            }
        };
        is_slack.then_some(url)
    }

    /// Posts to a `response_url`, with no token.
    pub(super) async fn respond(&self, url: Url, body: &Value) -> Answer {
        let context = SlackClientApiCallContext {
            rate_control_params: None,
            token: None,
            tracing_span: &tracing::Span::none(),
            is_sensitive_url: true,
        };
        let connector = &self.0.client.http_api.connector;
        let call = async {
            // Its answer is a bare "ok".
            let _: Value = connector.http_post_uri(url, body, context).await?;
            Ok(json!({"ok": true}))
        };
        self.measured("response_url", call).await
    }

    async fn post_as(&self, token: &Secret, method: &'static str, body: &Value) -> Answer {
        let token = token_of(token);
        let session = self.0.client.open_session(&token);
        let call = session.http_session_api.http_post(method, body, None);
        self.measured(method, call).await
    }

    async fn measured(
        &self,
        method: &'static str,
        call: impl Future<Output = ClientResult<Value>>,
    ) -> Answer {
        metrics::counter!("pausegate_slack_calls_total", "method" => method).increment(1);
        let failure = match tokio::time::timeout(self.config().slack.timeout.0, call).await {
            Ok(Ok(answer)) if answer["ok"] == true => return Ok(answer),
            // slack-morphism takes any 200 that is not JSON, such as a proxy's page, for success.
            Ok(Ok(_)) => Failure::new(method, "an answer that is not Slack's", Class::Outage),
            Ok(Err(error)) => Failure::of(method, &error),
            Err(_) => Failure::new(method, "no answer in time", Class::Outage),
        };
        let class = failure.class.label();
        metrics::counter!("pausegate_slack_errors_total", "method" => method, "class" => class)
            .increment(1);
        Err(failure)
    }

    fn noted(&self, answer: Answer) -> Answer {
        let trouble = match &answer {
            Ok(_) => None,
            Err(failure) if matches!(failure.class, Class::Outage | Class::Token) => Some(failure),
            Err(_) => return answer,
        };
        self.0.trouble.send_if_modified(|known| {
            std::mem::replace(known, trouble.cloned()).as_ref() != trouble
        });
        answer
    }
}

fn token_of(secret: &Secret) -> SlackApiToken {
    SlackApiToken::new(secret.expose().into())
}
