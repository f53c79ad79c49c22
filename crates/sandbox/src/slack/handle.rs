//! The running stand-in, and the lock on its workspace.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use anyhow::{Context, Result};
use axum::Router;
use parking_lot::{Mutex, MutexGuard};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    settings::{Credentials, Options, Settings},
    workspace::Workspace,
};

pub(super) struct Shared {
    address: SocketAddr,
    credentials: Credentials,
    pub client: reqwest::Client,
    workspace: Mutex<Workspace>,
    /// Rises with every change to the workspace.
    pub version: watch::Sender<u64>,
    pub stopped: CancellationToken,
}

/// A handle on the stand-in. It stops when the handle from [`StandIn::start`] and all of its
/// clones are dropped.
#[derive(Clone)]
pub struct StandIn {
    pub(super) shared: Arc<Shared>,
    _stop_on_drop: Option<Arc<DropGuard>>,
}

impl StandIn {
    /// Listens on loopback, and answers with `routes`.
    pub(crate) async fn serve(options: Options, routes: Router<Self>) -> Result<Self> {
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
            client: crate::loopback_client()?,
            workspace: Mutex::new(workspace),
            version: watch::Sender::new(1),
            stopped: stopped.clone(),
        });
        let app = routes.with_state(Self {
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
    /// the first replica unless `Person::via` picks another.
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

    pub(super) fn workspace(&self) -> MutexGuard<'_, Workspace> {
        self.shared.workspace.lock()
    }

    /// Edits the workspace and wakes whoever waits on it.
    pub(super) fn change<T>(&self, edit: impl FnOnce(&mut Workspace) -> T) -> T {
        let result = edit(&mut self.workspace());
        self.shared.version.send_modify(|version| *version += 1);
        result
    }
}
