//! Whether a change that Redis has confirmed survives a restart, a power cut or a failover.

use std::{collections::HashMap, sync::atomic::Ordering};

use redis::{InfoDict, cmd};

use super::{Result, Store, link::Link};

/// When Redis puts a change on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    BeforeAnswering,
    /// It may answer first. The text has the lines of `redis.conf` that would fix that.
    LaterOrNever(&'static str),
    /// It has an append-only file, but will not say when it syncs that.
    Unknown,
}

impl Store {
    /// How many replicas must have a change before it counts as stored.
    pub fn min_replicas(&self) -> u32 {
        let config = &self.0.config;
        let can_fail_over =
            !config.sentinels.is_empty() || self.0.has_had_replicas.load(Ordering::Relaxed);
        config.min_replicas.unwrap_or(can_fail_over.into())
    }

    /// Counts the online replicas. Once this process has seen one, the default `min_replicas` stays
    /// at 1, because a primary that has lost its replicas may be about to be replaced.
    pub(super) fn count_replicas(&self, info: &InfoDict) -> u32 {
        let listed = 0..info.get::<u32>("connected_slaves").unwrap_or(0);
        let lines = listed.filter_map(|n| info.get::<String>(&format!("slave{n}")));
        // A backup with `redis-cli --rdb` is listed too, but with no port, and it confirms nothing.
        let is_replica = |line: &String| line.contains("state=online") && !line.contains("port=0,");
        let count = lines.filter(is_replica).count();
        self.0
            .has_had_replicas
            .fetch_or(count > 0, Ordering::Relaxed);
        u32::try_from(count).unwrap_or(u32::MAX)
    }

    pub(super) async fn persistence(&self, link: &Link, info: &InfoDict) -> Result<Persistence> {
        if info.get("aof_enabled") != Some(1) {
            return Ok(Persistence::LaterOrNever(
                "`appendonly yes` and `appendfsync always`",
            ));
        }
        let mut read = cmd("CONFIG");
        read.arg(("GET", "*appendfsync*"));
        let settings: HashMap<String, String> = match read.query_async(&mut link.connection()).await
        {
            // Managed servers forbid the command, which is no fault.
            Err(error) if error.code().is_some() => HashMap::new(),
            settings => link.checked(settings)?,
        };
        let setting = |name: &str| settings.get(name).map(String::as_str);
        Ok(
            match (setting("appendfsync"), setting("no-appendfsync-on-rewrite")) {
                (None, _) => Persistence::Unknown,
                (Some("always"), Some("yes")) => {
                    Persistence::LaterOrNever("`no-appendfsync-on-rewrite no`")
                }
                (Some("always"), _) => Persistence::BeforeAnswering,
                (Some(_), _) => Persistence::LaterOrNever("`appendfsync always`"),
            },
        )
    }
}
