//! Finds the primary that holds our keys: directly, through Sentinel, or in a cluster.
//!
//! All keys share one slot, so each of the three ends in one plain connection. That is what lets
//! `WAIT` and the expiry events work alike in all of them. It is also why this is ours: `WAIT`
//! proves nothing if a client library may change servers between a write and the wait.

use std::collections::HashMap;

use parking_lot::Mutex;
use redis::{Value, aio::MultiplexedConnection, cmd, from_redis_value};

use super::{
    Result, StoreError,
    dial::{CONNECT_TIMEOUT, Dialer, Node, at_connect},
};
use crate::config::{Config, RedisConfig, Secret};

pub(super) struct Finder {
    pub dialer: Dialer,
    config: RedisConfig,
    slot_key: String,
    /// The configured nodes, and the cluster nodes last heard of.
    seeds: Mutex<Vec<Node>>,
    sentinels: Mutex<Vec<Node>>,
}

pub(super) struct Primary {
    pub node: Node,
    pub connection: MultiplexedConnection,
}

impl Finder {
    pub fn new(config: &Config, slot_key: &str) -> Result<Self> {
        let redis = &config.redis;
        let nodes = |urls: &[Secret], password: Option<&Secret>| {
            let nodes = urls
                .iter()
                .filter_map(|url| Node::configured(url, password));
            Mutex::new(nodes.collect())
        };
        Ok(Self {
            dialer: Dialer::new(config)?,
            config: redis.clone(),
            slot_key: slot_key.into(),
            seeds: nodes(&redis.url.0, redis.password.as_ref()),
            sentinels: nodes(&redis.sentinels, None),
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
    pub async fn ask_sentinels(&self) -> Result<Node> {
        let name = &self.config.sentinel_master;
        let (host, port) = first_to_answer(&self.sentinels, |sentinel| async move {
            let mut connection = self.dialer.connect(&sentinel, CONNECT_TIMEOUT).await?;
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
        let template = self.seeds.lock().clone().into_iter().next();
        (template.and_then(|template| template.moved_to(&host, port))).ok_or_else(|| {
            StoreError::Unfit("with Sentinel, redis.url must be redis:// or rediss://".into())
        })
    }

    async fn primary_from(&self, seed: Node) -> Result<Primary> {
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
        for node in ranges.iter().flat_map(|(_, nodes)| nodes) {
            let mut seeds = self.seeds.lock();
            if !seeds.contains(node) && seeds.len() < 32 {
                seeds.push(node.clone());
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

    async fn primary_at(&self, node: Node) -> Result<Primary> {
        let (node, hello) = self.greet(node).await?;
        only_primary(node, &hello)
    }

    async fn greet(&self, node: Node) -> Result<(Primary, HashMap<String, Value>)> {
        let mut connection = self.dialer.connect(&node, self.config.timeout.0).await?;
        let hello = cmd("HELLO")
            .arg(2)
            .query_async(&mut connection)
            .await
            .map_err(at_connect)?;
        Ok((Primary { node, connection }, hello))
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
fn slot_range(row: Vec<Value>, seed: &Node) -> Option<(std::ops::RangeInclusive<u16>, Vec<Node>)> {
    let mut cells = row.into_iter();
    let mut slot = || from_redis_value::<u16>(cells.next()?).ok();
    let slots = slot()?..=slot()?;
    let nodes = cells.filter_map(|node| {
        let mut node = node.into_sequence().ok()?.into_iter();
        let host: Option<String> = from_redis_value(node.next()?).ok()?;
        let host = host
            .filter(|host| !host.is_empty())
            .or(seed.url.host_str().map(str::to_owned))?;
        seed.moved_to(&host, from_redis_value(node.next()?).ok()?)
    });
    Some((slots, nodes.collect()))
}

/// Tries each in turn. One that fails goes to the back, so that a dead node delays us only once.
async fn first_to_answer<T, F>(nodes: &Mutex<Vec<Node>>, ask: impl Fn(Node) -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut failure = StoreError::Unfit("redis.url is empty".into());
    let listed = nodes.lock().clone();
    for node in listed {
        nodes.lock().sort_by_key(|each| *each == node);
        match ask(node.clone()).await {
            Ok(answer) => {
                nodes.lock().sort_by_key(|each| *each != node);
                return Ok(answer);
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
