//! How the stand-in is set up, and its tokens.

use std::{path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use crate::random_token;

/// How clicks, commands and events reach the app.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Http,
    Socket,
}

/// What can be changed while the stand-in runs, through `StandIn::configure`.
#[derive(Clone, Debug)]
pub struct Settings {
    pub transport: Transport,
    pub scopes: Vec<String>,
    pub bot_token_revoked: bool,
    pub app_token_revoked: bool,
    /// Posts to a channel that keep coming faster than this get a 429. Slack's is one second.
    pub post_interval: Option<Duration>,
    /// How long the "minute" of Slack's rate tiers lasts. `None` turns the tiers off.
    pub rate_window: Option<Duration>,
    /// The app's slash command.
    pub command: String,
    /// The commands of apps that were installed after ours. Slack sends a command to the app that
    /// was installed last.
    pub commands_of_later_apps: Vec<String>,
    /// With Socket Mode off, Slack still hands out connections, but sends nothing on them.
    pub socket_mode_enabled: bool,
    /// With token rotation on, how long the bot token has left.
    pub token_expires_in: Option<Duration>,
    /// Makes this an org-wide install on Enterprise Grid, with access to these workspaces.
    pub grid_workspaces: Vec<String>,
    /// Types of block or element that are refused as `invalid_blocks`.
    pub refused_blocks: Vec<String>,
    /// The host and port of a TLS front, to give out in Socket Mode addresses.
    pub tls_front: Option<String>,
    pub ack_timeout: Duration,
    pub trigger_lifetime: Duration,
    /// How long the `wait_` methods wait.
    pub patience: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let scopes = "chat:write commands usergroups:read users:read users:read.email \
            channels:read groups:read";
        Self {
            transport: Transport::Http,
            scopes: scopes.split(' ').map(str::to_owned).collect(),
            bot_token_revoked: false,
            app_token_revoked: false,
            post_interval: None,
            rate_window: None,
            command: "/pausegate".into(),
            commands_of_later_apps: Vec::new(),
            socket_mode_enabled: true,
            token_expires_in: None,
            grid_workspaces: Vec::new(),
            refused_blocks: Vec::new(),
            tls_front: None,
            ack_timeout: Duration::from_secs(3),
            trigger_lifetime: Duration::from_secs(3),
            patience: Duration::from_secs(30),
        }
    }
}

impl Settings {
    pub(super) fn is_org_wide(&self) -> bool {
        !self.grid_workspaces.is_empty()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub bot_token: String,
    pub signing_secret: String,
    app_token_stem: String,
    pub(crate) page_token: String,
}

impl Credentials {
    pub fn generate() -> Self {
        Self {
            bot_token: format!("xoxb-sandbox-{}", random_token()),
            signing_secret: random_token(),
            app_token_stem: format!("xapp-sandbox-{}-", random_token()),
            page_token: random_token(),
        }
    }

    /// Each replica has an app token of its own, so that an envelope can go to a chosen one.
    pub fn app_token(&self, replica: usize) -> String {
        format!("{}{replica}", self.app_token_stem)
    }

    pub(super) fn replica_of(&self, app_token: &str) -> Option<usize> {
        app_token.strip_prefix(&self.app_token_stem)?.parse().ok()
    }
}

#[derive(Default)]
pub struct Options {
    pub settings: Settings,
    /// Generated if absent.
    pub credentials: Option<Credentials>,
    /// The loopback port to prefer; any free one is used if it is taken.
    pub port: u16,
    /// A file that keeps the messages across restarts.
    pub journal: Option<PathBuf>,
}
