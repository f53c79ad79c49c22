//! Which Slack `dev` talks to: the stand-in, or a real workspace if there are credentials.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use pausegate_sandbox::{
    free_port,
    provider::{self, Provider},
    slack::{Credentials, Options, Settings, StandIn, Transport, ids},
};
use serde::{Deserialize, Serialize};
use url::Url;

use super::folder::DataFolder;
use crate::policy::{Approver, ChannelId};

const BOT_TOKEN: &str = "SLACK_BOT_TOKEN";
const APP_TOKEN: &str = "SLACK_APP_TOKEN";
const SIGNING_SECRET: &str = "SLACK_SIGNING_SECRET";

#[derive(clap::Args)]
#[group(id = "slack")]
pub struct Args {
    /// Connect to the stand-in by Socket Mode instead of signed HTTP.
    #[arg(long)]
    socket_mode: bool,
    /// Use the stand-in even though SLACK_BOT_TOKEN is set.
    #[arg(long, conflicts_with_all = ["channel", "approvers", "slack_api_url"])]
    stand_in: bool,
    /// With real Slack: the id of the channel that gets the cards.
    #[arg(long, value_name = "ID", value_parser = |id: &str| ChannelId::try_from(id.to_owned()))]
    channel: Option<ChannelId>,
    /// With real Slack: who may decide, as user ids, group ids or emails, separated by commas.
    #[arg(
        long,
        value_name = "WHO",
        value_delimiter = ',',
        value_parser = |who: &str| Approver::try_from(who.to_owned())
    )]
    approvers: Vec<Approver>,
    /// With real Slack: its Web API, if that is not https://slack.com/api.
    #[arg(long, value_name = "URL")]
    slack_api_url: Option<Url>,
}

pub enum Workspace {
    StandIn {
        slack: StandIn,
        provider: Provider,
        socket_mode: bool,
    },
    Real(Real),
}

pub struct Real {
    pub channel: ChannelId,
    pub socket_mode: bool,
    approvers: Vec<Approver>,
    api_url: Option<Url>,
}

/// Kept so that the page has the same address after a restart, and an open tab carries on.
#[derive(Serialize, Deserialize)]
struct Identity {
    credentials: Credentials,
    port: u16,
}

fn is_set(variable: &str) -> bool {
    std::env::var(variable).is_ok_and(|value| !value.trim().is_empty())
}

impl Args {
    /// The real workspace, if the environment asks for one.
    pub fn real(&self) -> Result<Option<Workspace>> {
        if self.stand_in || !is_set(BOT_TOKEN) {
            ensure!(
                self.channel.is_none() && self.approvers.is_empty() && self.slack_api_url.is_none(),
                "--channel, --approvers and --slack-api-url are for real Slack: set {BOT_TOKEN}, \
                 and {APP_TOKEN} or {SIGNING_SECRET}"
            );
            return Ok(None);
        }
        let because = format!("{BOT_TOKEN} is set, so dev uses real Slack");
        let otherwise = "Or pass --stand-in to ignore it";
        let Some(channel) = self.channel.clone().filter(|_| !self.approvers.is_empty()) else {
            bail!("{because}: add --channel C0123ABCD --approvers U0123ABCD. {otherwise}");
        };
        ensure!(
            is_set(APP_TOKEN) || (is_set(SIGNING_SECRET) && !self.socket_mode),
            "{because}: also set {APP_TOKEN} for Socket Mode, or {SIGNING_SECRET} for HTTP. \
             {otherwise}"
        );
        Ok(Some(Workspace::Real(Real {
            channel,
            socket_mode: is_set(APP_TOKEN),
            approvers: self.approvers.clone(),
            api_url: self.slack_api_url.clone(),
        })))
    }

    /// Starts the stand-in, for a service at this address.
    pub async fn stand_in(&self, folder: &DataFolder, service: SocketAddr) -> Result<Workspace> {
        let identity = folder.secret("stand-in.json", || {
            Ok(serde_json::to_string(&Identity {
                credentials: Credentials::generate(),
                port: free_port()?,
            })?)
        })?;
        let identity: Identity = serde_json::from_str(&identity)
            .context("secrets/stand-in.json in the data folder is damaged: delete it")?;
        let socket_mode = self.socket_mode;
        let slack = StandIn::start(Options {
            settings: Settings {
                transport: match socket_mode {
                    true => Transport::Socket,
                    false => Transport::Http,
                },
                ..Settings::default()
            },
            credentials: Some(identity.credentials),
            port: identity.port,
            journal: Some(folder.path().join("slack.jsonl")),
        });
        let slack = slack.await?;
        slack.set_app_url(0, &format!("http://{service}"));
        // A session is tied to the provider's address, so keeping the port keeps people signed in.
        let port = folder.secret("provider-port", || Ok(free_port()?.to_string()))?;
        let provider = Provider::start(slack.clone(), port.parse().unwrap_or(0)).await?;
        Ok(Workspace::StandIn {
            slack,
            provider,
            socket_mode,
        })
    }
}

impl Workspace {
    pub fn stand_in(&self) -> Option<&StandIn> {
        match self {
            Self::StandIn { slack, .. } => Some(slack),
            Self::Real(_) => None,
        }
    }

    /// Who the operator key decides as.
    pub fn operator(&self) -> Option<&str> {
        let Self::Real(real) = self else {
            return Some(ids::ALICE);
        };
        let mut approvers = real.approvers.iter();
        let user = approvers.find(|approver| matches!(approver, Approver::User(_)));
        user.map(Approver::as_str)
    }

    /// The config's lines for reaching this workspace.
    pub fn settings(&self, folder: &DataFolder) -> Result<String> {
        let mut settings = Vec::new();
        match self {
            Self::StandIn {
                slack, socket_mode, ..
            } => {
                let credentials = slack.credentials();
                let inbound = match socket_mode {
                    true => ("app_token", credentials.app_token(0)),
                    false => ("signing_secret", credentials.signing_secret.clone()),
                };
                for (key, secret) in [("bot_token", credentials.bot_token.clone()), inbound] {
                    let file = format!("stand-in-{}", key.replace('_', "-"));
                    settings.push((key, folder.put_secret(&file, &secret)?));
                }
                settings.push(("api_url", slack.api_url()));
            }
            Self::Real(real) => {
                settings.push(("bot_token", format!("env:{BOT_TOKEN}")));
                settings.push(match real.socket_mode {
                    true => ("app_token", format!("env:{APP_TOKEN}")),
                    false => ("signing_secret", format!("env:{SIGNING_SECRET}")),
                });
                settings.extend(real.api_url.iter().map(|url| ("api_url", url.to_string())));
            }
        }
        let line = |(key, value): &(&str, String)| format!("slack.{key} = {}\n", quoted(value));
        let mut lines: String = settings.iter().map(line).collect();
        if let Self::StandIn { provider, .. } = self {
            let secret = folder.put_secret("stand-in-client-secret", provider.client_secret())?;
            for (key, value) in [
                ("issuer", quoted(provider.issuer())),
                ("client_id", quoted(provider::CLIENT_ID)),
                ("client_secret", quoted(&secret)),
                ("operators", format!("[{}]", quoted(provider::OPERATORS))),
                ("auditors", format!("[{}]", quoted(provider::AUDITORS))),
            ] {
                lines += &format!("console.oidc.{key} = {value}\n");
            }
        } else {
            // Pauses made with the stand-in name cards and people that Slack does not know.
            lines += "redis.prefix = \"real-slack\"\n";
        }
        Ok(lines)
    }

    /// The route that the flags describe, if any.
    pub fn route(&self) -> String {
        let Self::Real(real) = self else {
            return String::new();
        };
        let approvers: Vec<_> = real.approvers.iter().map(Approver::as_str).collect();
        format!(
            "\n[[routes]]\nname = \"default\"\nchannel = {}\napprovers = {}\nallow_edit = true\n",
            quoted(&real.channel.0),
            toml::Value::from(approvers)
        )
    }
}

pub fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
