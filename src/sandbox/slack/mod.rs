//! A stateful stand-in for one Slack workspace with one app, on loopback.
//!
//! It answers the Web API under Slack's documented limits (`web_api`, `methods`, `limits`), acts as
//! the people in the workspace ([`Person`]), fails on request ([`Fault`]), and lets a test wait for
//! what the app does (`observe`).

mod blocks;
mod deliver;
mod directory;
mod faults;
mod limits;
mod messages;
mod methods;
mod observe;
mod person;
mod socket;
mod views;
mod web_api;
mod workspace;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use blocks::Blocks;
pub use deliver::{Ack, SendError, signature};
pub use directory::{Channel, User, ids};
pub use faults::Fault;
pub use limits::{check_message_blocks, check_view};
pub use messages::Message;
pub use observe::TimedOut;
pub use person::{Person, Surface};
pub use views::View;
pub use workspace::Call;
use workspace::Workspace;

use super::random_token;

/// How clicks, commands and events reach the app.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Http,
    Socket,
}

/// What can be changed while the stand-in runs, through [`StandIn::configure`].
#[derive(Clone, Debug)]
pub struct Settings {
    pub transport: Transport,
    pub scopes: Vec<String>,
    pub bot_token_revoked: bool,
    pub app_token_revoked: bool,
    /// Posts to a channel that keep coming faster than this get a 429. Slack's is one second.
    pub post_interval: Option<Duration>,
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
            ack_timeout: Duration::from_secs(3),
            trigger_lifetime: Duration::from_secs(3),
            patience: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub bot_token: String,
    pub signing_secret: String,
    app_token_stem: String,
    pub(super) page_token: String,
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

    fn replica_of(&self, app_token: &str) -> Option<usize> {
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

struct Shared {
    address: SocketAddr,
    credentials: Credentials,
    client: reqwest::Client,
    workspace: Mutex<Workspace>,
    /// Rises with every change to the workspace.
    version: watch::Sender<u64>,
    stopped: CancellationToken,
}

/// A handle on the stand-in. It stops when the handle from [`StandIn::start`] and all of its
/// clones are dropped.
#[derive(Clone)]
pub struct StandIn {
    shared: Arc<Shared>,
    _stop_on_drop: Option<Arc<DropGuard>>,
}

impl StandIn {
    /// Starts with the people, groups and channels of [`ids`].
    pub async fn start(options: Options) -> Result<Self> {
        let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, options.port)).await {
            Ok(listener) => listener,
            Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
        };
        let mut workspace = Workspace::new(options.settings);
        if let Some(path) = &options.journal {
            let opened = workspace.messages.keep_in(path);
            opened.with_context(|| format!("cannot use {}", path.display()))?;
        }
        let stopped = CancellationToken::new();
        let shared = Arc::new(Shared {
            address: listener.local_addr()?,
            credentials: options.credentials.unwrap_or_else(Credentials::generate),
            client: super::loopback_client()?,
            workspace: Mutex::new(workspace),
            version: watch::Sender::new(1),
            stopped: stopped.clone(),
        });
        let app = web_api::routes()
            .merge(socket::routes())
            .merge(super::page::routes())
            .with_state(Self {
                shared: shared.clone(),
                _stop_on_drop: None,
            });
        let server = axum::serve(listener, app);
        let server = server.with_graceful_shutdown(stopped.clone().cancelled_owned());
        tokio::spawn(server.into_future());
        Ok(Self {
            shared,
            _stop_on_drop: Some(Arc::new(stopped.drop_guard())),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.shared.address
    }

    /// The value for `[slack] api_url`.
    pub fn api_url(&self) -> String {
        format!("http://{}/api", self.address())
    }

    /// The page's address. It ends with a slash; the JSON endpoints lie beneath it.
    pub fn page_url(&self) -> String {
        let token = &self.credentials().page_token;
        format!("http://{}/page/{token}/", self.address())
    }

    pub fn credentials(&self) -> &Credentials {
        &self.shared.credentials
    }

    pub fn configure(&self, edit: impl FnOnce(&mut Settings)) {
        self.change(|workspace| edit(&mut workspace.settings));
    }

    /// Makes every call with the bot token fail with `token_revoked`.
    pub fn revoke_token(&self) {
        self.configure(|settings| settings.bot_token_revoked = true);
    }

    /// Says where a replica takes Slack's HTTP requests, as in `http://127.0.0.1:8080`. They go to
    /// the first replica unless [`Person::via`] picks another.
    pub fn set_app_url(&self, replica: usize, url: &str) {
        self.change(|workspace| workspace.app_urls.insert(replica, url.to_owned()));
    }

    /// Sends nothing more to a replica that has stopped, by either transport.
    pub fn forget_replica(&self, replica: usize) {
        self.change(|workspace| {
            workspace.app_urls.remove(&replica);
            workspace.sockets.cut(replica);
        });
    }

    fn workspace(&self) -> MutexGuard<'_, Workspace> {
        let workspace = self.shared.workspace.lock();
        workspace.unwrap_or_else(PoisonError::into_inner)
    }

    /// Edits the workspace and wakes whoever waits on it.
    fn change<T>(&self, edit: impl FnOnce(&mut Workspace) -> T) -> T {
        let result = edit(&mut self.workspace());
        self.shared.version.send_modify(|version| *version += 1);
        result
    }
}
