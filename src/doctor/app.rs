//! The checks of the Slack app: its tokens, its scopes and its Socket Mode connections.

use std::time::Duration;

use serde_json::Value;

use super::checker::{Checker, with_hint};
use crate::{
    config::Secret,
    slack::manifest,
    slack::{
        diagnostics::{Probe, SocketReport},
        hints,
    },
};

/// Without these, nothing works. The lack of another shows where it matters.
const VITAL_SCOPES: [&str; 2] = ["chat:write", "commands"];
/// Long enough for a replica that has just connected to say so in Redis.
const RECOUNT_AFTER: Duration = Duration::from_secs(1);

impl Checker<'_> {
    /// Gives the bot's name, if Slack takes its token.
    pub async fn check_bot_token(&mut self) -> Option<String> {
        if let Some(proxy) = self.api.proxy() {
            self.report
                .ok("proxy", format!("calls to Slack go through {proxy}"));
        }
        let (installation, us) = match self.api.auth_test().await {
            Ok(answer) => answer,
            Err(failure) => {
                let rest = "Channels and approvers were not checked";
                (self.report).fail("bot token", format!("{}. {rest}", with_hint(&failure)));
                return None;
            }
        };
        let text = |name: &str| us[name].as_str().unwrap_or("?");
        let (bot, team, team_id) = (text("user"), text("team"), &installation.team_id);
        let reach = if installation.is_org_wide() {
            ", org-wide"
        } else {
            ""
        };
        (self.report).ok("bot token", format!("@{bot} in {team} ({team_id}){reach}"));
        if us["bot_id"].is_null() {
            let hint = "it is a person's token: use the Bot User OAuth Token (xoxb-…)";
            self.report.fail("bot token", hint);
        }
        let slack = &self.config.slack;
        if us["expires_in"].is_number() || slack.bot_token.expose().starts_with("xoxe.") {
            self.report.fail("bot token", hints::token_expires());
        }
        if let Some(written) = slack
            .team_id
            .as_ref()
            .filter(|id| !installation.agrees_with(id))
        {
            let hint = format!("{written} is not the token's workspace: write {team_id}");
            self.report.fail("slack.team_id", hint);
        }
        self.check_scopes(&us["scopes"]);
        Some(bot.to_owned())
    }

    fn check_scopes(&mut self, held: &Value) {
        let Some(held) = held.as_array() else {
            let hint = "Slack did not list them: compare OAuth & Permissions with the manifest";
            return self.report.warn("scopes", hint);
        };
        let manifest: Value = serde_json::from_str(manifest::SOCKET).unwrap_or_default();
        let wanted = manifest["oauth_config"]["scopes"]["bot"].as_array();
        let missing: Vec<_> = (wanted.into_iter().flatten().filter_map(Value::as_str))
            .filter(|scope| !held.iter().any(|held| held == scope))
            .collect();
        let hint = format!(
            "add {} under OAuth & Permissions, and install the app again",
            missing.join(", ")
        );
        if missing.is_empty() {
            self.report.ok(
                "scopes",
                "the app has every scope that the manifest asks for",
            );
        } else if missing.iter().any(|scope| VITAL_SCOPES.contains(scope)) {
            self.report.fail("scopes", hint);
        } else {
            self.report.warn("scopes", hint);
        }
    }

    pub async fn check_inbound(&mut self, may_connect: bool) {
        let slack = &self.config.slack;
        match &slack.app_token {
            Some(token) if may_connect => self.check_socket_mode(token).await,
            Some(token) => self.check_app_token(token).await,
            None => {}
        }
        let is_token = |secret: &str| secret.starts_with("xox") || secret.starts_with("xapp-");
        if slack.signing_secret.exposed().any(is_token) {
            let hint = "it is a token: use the Signing Secret under Basic Information";
            self.report.fail("signing secret", hint);
        } else if !slack.signing_secret.is_empty() {
            let finding = "it is set; `pausegate doctor --send-test` checks that it is correct";
            self.report.ok("signing secret", finding);
        }
    }

    /// How many connections this installation's running replicas have; `None` without Redis.
    pub async fn own_connections(&self) -> Option<u64> {
        let store = self.store.as_ref()?;
        let reports = store
            .notes::<SocketReport>(SocketReport::NOTES)
            .await
            .ok()?;
        let fresh = reports.iter().filter(|(_, it)| it.is_fresh(store.now()));
        Some(fresh.map(|(_, report)| report.open).sum())
    }

    /// It only asks for an address to connect to. A connection would take a share of the clicks.
    async fn check_app_token(&mut self, token: &Secret) {
        match self.api.socket_url(token).await {
            Ok(_) => self.report.ok(
                "app token",
                "Slack accepts it; `pausegate doctor --count-connections` also tries a connection",
            ),
            Err(failure) => self.report.fail("app token", with_hint(&failure)),
        }
    }

    /// Slack tells only a new connection how many there are, so one is opened and closed at once.
    async fn check_socket_mode(&mut self, token: &Secret) {
        let registered = match Probe::open(&self.api, token).await {
            Ok(probe) => {
                let others = probe.others();
                probe.close().await;
                others
            }
            Err(failure) => return self.report.fail("app token", with_hint(&failure)),
        };
        self.report
            .ok("app token", "Socket Mode is on, and takes a connection");
        let mut own = self.own_connections().await;
        if own.is_some_and(|own| own < registered) {
            tokio::time::sleep(RECOUNT_AFTER).await;
            own = self.own_connections().await;
        }
        let subject = "Socket Mode";
        match own.map(|own| registered.saturating_sub(own)) {
            _ if registered == 0 => self.report.ok(subject, "nothing else is connected"),
            Some(0) => (self.report).ok(subject, "every connection belongs to a running replica"),
            Some(stray) => self.report.fail(
                subject,
                format!(
                    "{stray} of the app's {registered} connections belong to no running replica of \
                     this installation, and clicks that Slack sends there are lost. Stop any \
                     other process that uses this app. If there is none, the connections are \
                     dead: replace the app-level token, or wait until Slack drops them"
                ),
            ),
            None => self.report.warn(
                subject,
                format!("Redis is needed to tell which of the {registered} connections belong to this installation"),
            ),
        }
    }
}
