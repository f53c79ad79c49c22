//! Opens a connection to one Redis node.
//!
//! Passwords and certificates that are in files are read for each connection, since cloud tokens
//! and managed certificates are replaced while we run.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use pausegate_wire::text::read_file;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ErrorKind, IntoConnectionInfo, ProtocolVersion,
    PushInfo, RedisError, RedisFuture, TlsCertificates, aio::MultiplexedConnection,
    io::AsyncDNSResolver,
};
use tokio::sync::mpsc;
use url::Url;

use super::{Result, StoreError};
use crate::config::{Config, Secret};

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub(super) struct Node {
    pub url: Url,
    /// The name to verify its certificate against, where that is not the host of `url`.
    tls_name: Option<String>,
    /// The URL in the config that led to it.
    source: Secret,
    password: Option<Secret>,
}

impl Node {
    pub fn configured(url: &Secret, password: Option<&Secret>) -> Option<Self> {
        Some(Self {
            url: url.expose().parse().ok()?,
            tls_name: None,
            source: url.clone(),
            password: password.cloned(),
        })
    }

    /// The same scheme, user and database at an address that a cluster or a Sentinel announced.
    /// Managed services announce IP addresses, while their certificates have only the configured name.
    pub fn moved_to(&self, host: &str, port: u16) -> Option<Self> {
        let (mut url, mut tls_name) = (self.url.clone(), None);
        match ip_address(host) {
            Some(address) => {
                url.set_ip_host(address).ok()?;
                tls_name = (self.tls_name.as_deref().or(self.url.host_str()))
                    .filter(|name| url.scheme() == "rediss" && ip_address(name) != Some(address))
                    .map(str::to_owned);
            }
            None => url.set_host(Some(host)).ok()?,
        }
        url.set_port(Some(port)).ok()?;
        Some(Self {
            url,
            tls_name,
            ..self.clone()
        })
    }

    pub fn database(&self) -> i64 {
        let info = self.url.as_str().into_connection_info();
        info.map_or(0, |info| info.redis_settings().db())
    }
}

fn ip_address(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

/// Resolves every name to one address.
struct Pinned(IpAddr);

impl AsyncDNSResolver for Pinned {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let only: Box<dyn Iterator<Item = SocketAddr> + Send> =
            Box::new(std::iter::once(SocketAddr::new(self.0, port)));
        Box::pin(std::future::ready(Ok(only)))
    }
}

pub(super) struct Dialer {
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    timeout: Duration,
}

impl Dialer {
    pub fn new(config: &Config) -> Result<Self> {
        let path = |file: &Option<PathBuf>| file.as_ref().map(|file| config.folder.join(file));
        let dialer = Self {
            ca_file: path(&config.redis.ca_file),
            cert_file: path(&config.redis.cert_file),
            key_file: path(&config.redis.key_file),
            timeout: config.redis.timeout.0,
        };
        dialer.certificates().map_err(StoreError::Unfit)?;
        Ok(dialer)
    }

    /// A connection on which each answer must come within `patience`.
    pub async fn connect(&self, node: &Node, patience: Duration) -> Result<MultiplexedConnection> {
        let settings = AsyncConnectionConfig::new().set_response_timeout(Some(patience));
        self.dial(node, ProtocolVersion::RESP2, settings).await
    }

    /// A connection that can subscribe to channels, and what Redis pushes on it. The crate's own
    /// subscriber will not do, since it cannot dial one address and verify another name.
    pub async fn connect_subscriber(
        &self,
        node: &Node,
    ) -> Result<(MultiplexedConnection, mpsc::UnboundedReceiver<PushInfo>)> {
        let (pushed, pushes) = mpsc::unbounded_channel();
        let settings = AsyncConnectionConfig::new()
            .set_response_timeout(Some(self.timeout))
            .set_push_sender(pushed);
        let connection = self.dial(node, ProtocolVersion::RESP3, settings).await?;
        Ok((connection, pushes))
    }

    async fn dial(
        &self,
        node: &Node,
        protocol: ProtocolVersion,
        settings: AsyncConnectionConfig,
    ) -> Result<MultiplexedConnection> {
        let settings = settings.set_connection_timeout(Some(CONNECT_TIMEOUT.max(self.timeout / 2)));
        let open = |url: Url, settings: AsyncConnectionConfig| async move {
            let client = self.client(node, &url, protocol)?;
            let opened = client.get_multiplexed_async_connection_with_config(&settings);
            opened.await.map_err(at_connect)
        };
        let is_about_certificate = |error: &StoreError| error.to_string().contains("certificate");
        let (mut named, mut mismatch) = (node.url.clone(), None);
        if let Some(address) = node.url.host_str().and_then(ip_address)
            && node.tls_name.is_some()
            && named.set_host(node.tls_name.as_deref()).is_ok()
        {
            match open(named, settings.clone().set_dns_resolver(Pinned(address))).await {
                // A self-hosted node may have a certificate for its IP address instead, so try that
                // next.
                Err(error) if is_about_certificate(&error) => mismatch = Some(error),
                opened => return opened,
            }
        }
        let opened = open(node.url.clone(), settings).await;
        opened.map_err(|error| {
            mismatch
                .filter(|_| is_about_certificate(&error))
                .unwrap_or(error)
        })
    }

    fn client(&self, node: &Node, url: &Url, protocol: ProtocolVersion) -> Result<Client> {
        let unfit = |error: RedisError| StoreError::Unfit(format!("check [redis]: {error}"));
        // A file can be missing for a moment while it is replaced.
        let reread = |secret: &Secret| secret.reread().map_err(StoreError::Unavailable);
        let info = url.as_str().into_connection_info().map_err(unfit)?;
        let mut settings = info.redis_settings().clone().set_protocol(protocol);
        if let Ok(source) = reread(&node.source)?.expose().into_connection_info() {
            if let Some(user) = source.redis_settings().username() {
                settings = settings.set_username(user);
            }
            if let Some(password) = source.redis_settings().password() {
                settings = settings.set_password(password);
            }
        }
        if let Some(password) = &node.password {
            settings = settings.set_password(reread(password)?.expose());
        }
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        let certificates = self.certificates().map_err(StoreError::Unavailable)?;
        match certificates.filter(|_| url.scheme() == "rediss") {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
        .map_err(unfit)
    }

    fn certificates(&self) -> std::result::Result<Option<TlsCertificates>, String> {
        let read = |file: &Option<PathBuf>| {
            let pem = file.as_deref().map(read_file).transpose();
            pem.map(|pem| pem.map(String::into_bytes))
        };
        let root_cert = read(&self.ca_file)?;
        let pair = read(&self.cert_file)?.zip(read(&self.key_file)?);
        let client_tls = pair.map(|(client_cert, client_key)| ClientTlsConfig {
            client_cert,
            client_key,
        });
        let is_any_given = root_cert.is_some() || client_tls.is_some();
        Ok(is_any_given.then_some(TlsCertificates {
            client_tls,
            root_cert,
        }))
    }
}

pub(super) fn at_connect(error: RedisError) -> StoreError {
    let refused = error.kind() == ErrorKind::AuthenticationFailed
        || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"));
    match refused {
        true => StoreError::Unfit(
            "Redis refused the user or password: check redis.url and redis.password".into(),
        ),
        false => error.into(),
    }
}
