//! Finds the primary that holds our keys: directly, through Sentinel, or in a cluster.
//!
//! All keys share one slot, so each of the three ends in one plain connection. That is what lets
//! `WAIT` and the expiry events work alike in all of them.

use std::{collections::HashMap, path::PathBuf, sync::Mutex, time::Duration};

use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, IntoConnectionInfo, TlsCertificates, Value,
    aio::MultiplexedConnection, cmd, from_redis_value,
};
use url::Url;

use super::{Result, StoreError};
use crate::config::{Config, RedisConfig};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Finder {
    config: RedisConfig,
    certificates: Option<TlsCertificates>,
    slot_key: String,
    /// The configured nodes, and the cluster nodes last heard of.
    seeds: Mutex<Vec<Url>>,
    sentinels: Mutex<Vec<Url>>,
}

pub(super) struct Primary {
    pub url: Url,
    pub client: Client,
    pub connection: MultiplexedConnection,
}

impl Finder {
    pub fn new(config: &Config, slot_key: &str) -> Result<Self> {
        let redis = &config.redis;
        let read = |file: &Option<PathBuf>| {
            let read = file
                .as_ref()
                .map(|file| crate::base::text::read_file(&config.folder.join(file)));
            read.transpose()
                .map(|pem| pem.map(String::into_bytes))
                .map_err(StoreError::Unfit)
        };
        let root_cert = read(&redis.ca_file)?;
        let client_tls = (read(&redis.cert_file)?.zip(read(&redis.key_file)?)).map(
            |(client_cert, client_key)| ClientTlsConfig {
                client_cert,
                client_key,
            },
        );
        let urls = |secrets: &[crate::config::Secret]| {
            Mutex::new(
                secrets
                    .iter()
                    .filter_map(|url| url.expose().parse().ok())
                    .collect(),
            )
        };
        Ok(Self {
            config: redis.clone(),
            certificates: (root_cert.is_some() || client_tls.is_some()).then_some(
                TlsCertificates {
                    client_tls,
                    root_cert,
                },
            ),
            slot_key: slot_key.into(),
            seeds: urls(&redis.url.0),
            sentinels: urls(&redis.sentinels),
        })
    }

    pub fn uses_sentinel(&self) -> bool {
        !self.config.sentinels.is_empty()
    }

    pub async fn find(&self) -> Result<Primary> {
        if self.uses_sentinel() {
            return self.primary_at(self.ask_sentinels().await?).await;
        }
        first_to_answer(&self.seeds, |seed| self.primary_from(seed)).await
    }

    /// Where Sentinel says that the primary is.
    pub async fn ask_sentinels(&self) -> Result<Url> {
        let name = &self.config.sentinel_master;
        let (host, port) = first_to_answer(&self.sentinels, |sentinel| async move {
            let mut connection = self
                .connect(&self.client(&sentinel, None)?, CONNECT_TIMEOUT)
                .await?;
            let mut ask = cmd("SENTINEL");
            ask.arg("get-master-addr-by-name").arg(name);
            ask.query_async::<Option<(String, u16)>>(&mut connection)
                .await?
                .ok_or_else(|| {
                    StoreError::Unfit(format!(
                        "Sentinel knows no master {name:?}: set redis.sentinel_master"
                    ))
                })
        })
        .await?;
        let template = listed(&self.seeds).into_iter().next();
        (template.and_then(|template| moved_to(&template, &host, port))).ok_or_else(|| {
            StoreError::Unfit("with Sentinel, redis.url must be redis:// or rediss://".into())
        })
    }

    async fn primary_from(&self, seed: Url) -> Result<Primary> {
        let (mut node, hello) = self.greet(seed.clone()).await?;
        if !says(&hello, "mode", "cluster") {
            return only_primary(node, &hello);
        }
        let (slot, ranges): (u16, Vec<Vec<Value>>) = redis::pipe()
            .cmd("CLUSTER")
            .arg("KEYSLOT")
            .arg(&self.slot_key)
            .cmd("CLUSTER")
            .arg("SLOTS")
            .query_async(&mut node.connection)
            .await?;
        let ranges: Vec<_> = ranges
            .into_iter()
            .filter_map(|range| slot_range(range, &seed))
            .collect();
        if let Ok(mut seeds) = self.seeds.lock() {
            for url in ranges.iter().flat_map(|(_, nodes)| nodes) {
                if !seeds.contains(url) && seeds.len() < 32 {
                    seeds.push(url.clone());
                }
            }
        }
        let ours = ranges.into_iter().find(|(slots, _)| slots.contains(&slot));
        match ours.and_then(|(_, nodes)| nodes.into_iter().next()) {
            Some(owner) => self.primary_at(owner).await,
            None => Err(StoreError::Unavailable(
                "no cluster node serves our slot".into(),
            )),
        }
    }

    async fn primary_at(&self, url: Url) -> Result<Primary> {
        let (node, hello) = self.greet(url).await?;
        only_primary(node, &hello)
    }

    async fn greet(&self, url: Url) -> Result<(Primary, HashMap<String, Value>)> {
        let password = self
            .config
            .password
            .as_ref()
            .map(|password| password.expose());
        let client = self.client(&url, password)?;
        let mut connection = self.connect(&client, self.config.timeout.0).await?;
        let hello = cmd("HELLO")
            .arg(2)
            .query_async(&mut connection)
            .await
            .map_err(at_connect)?;
        Ok((
            Primary {
                url,
                client,
                connection,
            },
            hello,
        ))
    }

    fn client(&self, url: &Url, password: Option<&str>) -> Result<Client> {
        let unfit = |error: redis::RedisError| StoreError::Unfit(format!("check [redis]: {error}"));
        let info = url.as_str().into_connection_info().map_err(unfit)?;
        let mut settings = info
            .redis_settings()
            .clone()
            .set_protocol(redis::ProtocolVersion::RESP2);
        if let Some(password) = password {
            settings = settings.set_password(password);
        }
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        match self
            .certificates
            .clone()
            .filter(|_| url.scheme() == "rediss")
        {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
        .map_err(unfit)
    }

    pub async fn connect(
        &self,
        client: &Client,
        patience: Duration,
    ) -> Result<MultiplexedConnection> {
        let settings = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT.max(self.config.timeout.0 / 2)))
            .set_response_timeout(Some(patience));
        client
            .get_multiplexed_async_connection_with_config(&settings)
            .await
            .map_err(at_connect)
    }
}

fn at_connect(error: redis::RedisError) -> StoreError {
    let refused = error.kind() == redis::ErrorKind::AuthenticationFailed
        || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"));
    match refused {
        true => StoreError::Unfit(
            "Redis refused the user or password: check redis.url and redis.password".into(),
        ),
        false => error.into(),
    }
}

fn says(hello: &HashMap<String, Value>, field: &str, expected: &str) -> bool {
    let value = hello
        .get(field)
        .and_then(|value| from_redis_value::<String>(value.clone()).ok());
    value.is_some_and(|value| value == expected)
}

fn only_primary(node: Primary, hello: &HashMap<String, Value>) -> Result<Primary> {
    if says(hello, "mode", "sentinel") {
        return Err(StoreError::Unfit(
            "redis.url is a Sentinel: list it under redis.sentinels".into(),
        ));
    }
    match says(hello, "role", "master") {
        true => Ok(node),
        false => Err(StoreError::Unavailable(
            "the node is a replica, not the primary".into(),
        )),
    }
}

/// One row of `CLUSTER SLOTS`: its slots, and its nodes with the primary first.
fn slot_range(row: Vec<Value>, seed: &Url) -> Option<(std::ops::RangeInclusive<u16>, Vec<Url>)> {
    let mut cells = row.into_iter();
    let mut slot = || from_redis_value::<u16>(cells.next()?).ok();
    let slots = slot()?..=slot()?;
    let nodes = cells.filter_map(|node| {
        let mut node = node.into_sequence().ok()?.into_iter();
        let host: Option<String> = from_redis_value(node.next()?).ok()?;
        let host = host
            .filter(|host| !host.is_empty())
            .or(seed.host_str().map(str::to_owned))?;
        moved_to(seed, &host, from_redis_value(node.next()?).ok()?)
    });
    Some((slots, nodes.collect()))
}

/// The same scheme, user and database at another address.
fn moved_to(template: &Url, host: &str, port: u16) -> Option<Url> {
    let mut url = template.clone();
    match host.parse() {
        Ok(address) => url.set_ip_host(address).ok()?,
        Err(_) => url.set_host(Some(host)).ok()?,
    }
    url.set_port(Some(port)).ok()?;
    Some(url)
}

fn listed(urls: &Mutex<Vec<Url>>) -> Vec<Url> {
    urls.lock().map(|urls| urls.clone()).unwrap_or_default()
}

/// Tries each in turn. One that fails goes to the back, so that a dead node delays us only once.
async fn first_to_answer<T, F>(urls: &Mutex<Vec<Url>>, ask: impl Fn(Url) -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut failure = StoreError::Unfit("redis.url is empty".into());
    for url in listed(urls) {
        if let Ok(mut urls) = urls.lock() {
            urls.sort_by_key(|each| *each == url);
        }
        match ask(url.clone()).await {
            Ok(answer) => {
                if let Ok(mut urls) = urls.lock() {
                    urls.sort_by_key(|each| *each != url);
                }
                return Ok(answer);
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
