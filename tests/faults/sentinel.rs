//! A primary, a replica and a Sentinel, each a real process.

use std::time::Duration;

use tempfile::TempDir;

use crate::harness::*;

/// For a step that moves all of the data, which is over a gigabyte in the long form.
pub const LOADING_PATIENCE: Duration = Duration::from_secs(240);

pub struct Watched {
    nodes: Vec<PrivateRedis>,
    sentinel: PrivateRedis,
    _dir: TempDir,
}

impl Watched {
    pub async fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut nodes = Vec::new();
        for name in ["a", "b"] {
            let args = ["--appendfsync", "always", "--repl-diskless-sync-delay", "0"];
            nodes.push(
                PrivateRedis::start_tcp(&dir.path().join(name), &args)
                    .await
                    .unwrap(),
            );
        }
        follow(&nodes[1], &nodes[0]).await;

        let home = dir.path().join("sentinel");
        let config = format!(
            "sentinel monitor approvals 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds approvals 3000\n\
             sentinel failover-timeout approvals 3000\n",
            nodes[0].port().unwrap()
        );
        std::fs::create_dir(&home).unwrap();
        std::fs::write(home.join("redis.conf"), config).unwrap();
        let sentinel = PrivateRedis::start_tcp(&home, &["--sentinel"])
            .await
            .unwrap();
        let watched = Self {
            nodes,
            sentinel,
            _dir: dir,
        };
        watched.wait_until_replica_is_known().await;
        watched
    }

    /// The first Sentinel listed is dead, as one may well be.
    pub fn setup(&self, min_replicas: u32) -> Setup {
        let dead = format!(
            "redis://127.0.0.1:{}",
            pausegate_sandbox::free_port().unwrap()
        );
        // One is the default under Sentinel.
        let setting = match min_replicas {
            1 => String::new(),
            other => format!(", min_replicas = {other}"),
        };
        App::setup().redis_url("redis://primary").toml(&format!(
            "redis = {{ timeout = 2, sentinels = [{dead:?}, {:?}], sentinel_master = 'approvals'{setting} }}",
            self.sentinel.url()
        ))
    }

    async fn wait_until_replica_is_known(&self) {
        eventually_within(
            LOADING_PATIENCE,
            "Sentinel to see the replica",
            async || {
                let ask = ["SENTINEL", "replicas", "approvals"];
                let replicas: Vec<std::collections::HashMap<String, String>> =
                    self.sentinel.command(&ask).await.ok()?;
                replicas
                    .iter()
                    .find(|replica| {
                        replica["flags"] == "slave" && replica["role-reported"] == "slave"
                    })
                    .map(drop)
            },
        )
        .await;
    }

    /// The indexes of the primary and of the replica, as Sentinel has it.
    async fn roles(&self) -> (usize, usize) {
        let ask = ["SENTINEL", "get-master-addr-by-name", "approvals"];
        let (_, port): (String, u16) = self.sentinel.command(&ask).await.unwrap();
        if self.nodes[0].port() == Some(port) {
            (0, 1)
        } else {
            (1, 0)
        }
    }

    /// Drops every client's connection, with the answers that they have not been sent yet.
    pub async fn cut_connections(&self) {
        let primary = &self.nodes[self.roles().await.0];
        let _ = primary
            .command::<u32>(&["CLIENT", "KILL", "TYPE", "normal"])
            .await;
    }

    /// From now on the primary takes writes that the replica never gets.
    pub async fn cut_replication(&self) {
        let (primary, replica) = self.roles().await;
        self.nodes[replica]
            .command::<()>(&["CONFIG", "SET", "masterauth", "wrong"])
            .await
            .unwrap();
        self.nodes[primary]
            .command::<u32>(&["CLIENT", "KILL", "TYPE", "replica"])
            .await
            .unwrap();
    }

    /// `kill -9`, and back from its append-only file before Sentinel minds.
    pub async fn restart_primary(&mut self) {
        let (primary, _) = self.roles().await;
        self.nodes[primary].restart().await.unwrap();
        self.heal().await;
    }

    /// Kills the primary, lets Sentinel promote the replica, and brings the old one back under it.
    pub async fn fail_over(&mut self) {
        let (old, _) = self.roles().await;
        self.nodes[old].kill();
        eventually_within(LOADING_PATIENCE, "the failover", async || {
            (self.roles().await.0 != old).then_some(())
        })
        .await;
        self.nodes[old].restart().await.unwrap();
        self.heal().await;
    }

    /// Has Sentinel swap the roles while both are alive.
    pub async fn switch_over(&self) {
        let (old, _) = self.roles().await;
        eventually("the switch", async || {
            let is_done = self.roles().await.0 != old;
            if !is_done {
                let _ = self
                    .sentinel
                    .command::<()>(&["SENTINEL", "failover", "approvals"])
                    .await;
            }
            is_done.then_some(())
        })
        .await;
    }

    pub async fn primary(&self) -> &PrivateRedis {
        &self.nodes[self.roles().await.0]
    }

    async fn heal(&self) {
        let (primary, replica) = self.roles().await;
        for node in &self.nodes {
            node.command::<()>(&["CONFIG", "SET", "masterauth", ""])
                .await
                .unwrap();
        }
        follow(&self.nodes[replica], &self.nodes[primary]).await;
        self.wait_until_replica_is_known().await;
    }
}

async fn follow(replica: &PrivateRedis, primary: &PrivateRedis) {
    let port = primary.port().unwrap().to_string();
    replica
        .command::<String>(&["REPLICAOF", "127.0.0.1", &port])
        .await
        .unwrap();
    eventually_within(LOADING_PATIENCE, "the replica to sync", async || {
        let info: String = primary.command(&["INFO", "replication"]).await.ok()?;
        info.contains("state=online").then_some(())
    })
    .await;
}
