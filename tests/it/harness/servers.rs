//! Things that tests do to a Redis server.

use std::path::Path;

use super::{App, PrivateRedis, eventually};

/// Runs a command whose words are parted by single spaces.
pub async fn redis_line(server: &PrivateRedis, line: &str) -> redis::Value {
    let answer = server.command(&Vec::from_iter(line.split(' '))).await;
    answer.unwrap_or_else(|error| panic!("{line}: {error}"))
}

pub async fn redis_text(server: &PrivateRedis, line: &str) -> String {
    redis::from_redis_value(redis_line(server, line).await).unwrap()
}

/// A replica of `primary` that has caught up.
pub async fn standby_of(primary: &PrivateRedis, dir: &Path) -> PrivateRedis {
    redis_line(primary, "CONFIG SET repl-diskless-sync-delay 0").await;
    let port = primary.port().unwrap().to_string();
    let args = ["--replicaof", "127.0.0.1", &port];
    let standby = PrivateRedis::start_tcp(dir, &args).await.unwrap();
    eventually("the standby", async || {
        let info = redis_text(&standby, "INFO replication").await;
        let seen = redis_text(primary, "INFO replication").await;
        (info.contains("master_link_status:up") && seen.contains("state=online")).then_some(())
    })
    .await;
    standby
}

impl App {
    /// Leaves Redis so short of memory that it evicts every key with a TTL, and then gives it room.
    pub async fn evict_all_that_can_be(&self) {
        let redis = self.redis();
        redis_line(redis, "SET canary 1 EX 3600").await;
        redis_line(redis, "CONFIG SET maxmemory-policy volatile-lru").await;
        redis_line(redis, "CONFIG SET maxmemory 1").await;
        eventually("the eviction", async || {
            let keyspace = redis_text(redis, "INFO keyspace").await;
            keyspace.contains(",expires=0,").then_some(())
        })
        .await;
        redis_line(redis, "CONFIG SET maxmemory 0").await;
    }
}
