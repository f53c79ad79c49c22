//! The one migration: from format 1, which has records in the clear under a MAC, to format 2.
//!
//! It first fences off the replicas of the old version. Then it converts batch after batch, each in a
//! commit that also removes what it read, so that any replica can go on after a crash. Nothing is
//! served until the last commit sets the format. A record that fails its check keeps its bytes.

mod pauses;
mod queue;
mod records;
mod streams;

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use redis::{Cmd, FromRedisValue, Script, cmd};
use serde_json::value::RawValue;
use ulid::Ulid;

use super::{
    Commit, Conflict, Header, Result, Store, StoreError,
    format::{CURRENT, FORMAT_KEY, INSTALL, UPGRADING},
    guard::Guard,
    pauses::DEADLINES,
    plan::Kind,
};

static FENCE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("fence.lua")));

const STATE: &str = "upgrade";
const LEASE: Duration = Duration::from_secs(5);
const BATCH: usize = 200;
const REPORT_EVERY: Duration = Duration::from_secs(2);

/// The keys of format 1 that the fence moves aside, besides the notes that it finds.
const FENCED: [&str; 15] = [
    "index",
    "runs",
    "runs:seen",
    "stops",
    "events",
    "audit:journal",
    "audit:head",
    "lanes",
    "jobs:later",
    "jobs:running",
    "jobs:book",
    "notes:slack",
    "notes:slack-bursts",
    "notes:harbor-stream",
    "deadlines",
];

/// Where a fenced key waits for its conversion.
fn aside(name: &str) -> String {
    match name {
        "deadlines" => DEADLINES.into(),
        name => format!("upgrade:{name}"),
    }
}

struct Upgrade<'s> {
    store: &'s Store,
    holder: String,
    converted: usize,
    damaged: usize,
    reported_at: Instant,
}

impl Store {
    /// Returns once the data has this version's format, whichever replica upgraded it.
    pub async fn upgrade(&self) -> Result<()> {
        let holder = Ulid::generate().to_string();
        while self.needs_upgrade().await? {
            self.check_fitness().await?;
            if self.hold_lease(STATE, &holder, LEASE).await? {
                let upgrade = Upgrade {
                    store: self,
                    holder: holder.clone(),
                    converted: 0,
                    damaged: 0,
                    reported_at: Instant::now(),
                };
                let upgraded = Box::pin(upgrade.run()).await;
                let _ = self.hold_lease(STATE, &holder, Duration::ZERO).await;
                upgraded?;
            } else {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
        Ok(())
    }
}

impl<'s> Upgrade<'s> {
    async fn run(mut self) -> Result<()> {
        let started = Instant::now();
        if !self.fence().await? {
            return Ok(());
        }
        tracing::info!("upgrading the stored data to format 2; requests get 503 until it is done");
        self.pauses().await?;
        self.runs().await?;
        self.small_records().await?;
        self.jobs().await?;
        self.journal().await?;
        self.events().await?;

        let mut commit = self.store.commit();
        for name in [
            aside("index"),
            aside("jobs:book"),
            aside("lanes"),
            STATE.into(),
        ] {
            let key = commit.key(if name == STATE { Kind::Hash } else { Kind::Any }, name);
            commit.write("UNLINK", key, None::<&str>);
        }
        let format = commit.key(Kind::Any, FORMAT_KEY);
        commit.write("SET", format, CURRENT);
        self.apply(commit, "the format", 0).await?;
        tracing::info!(
            records = self.converted,
            damaged = self.damaged,
            seconds = started.elapsed().as_secs_f64(),
            "the upgrade is done"
        );
        if let Err(error) = self.read::<()>(&cmd("BGREWRITEAOF")).await {
            tracing::warn!(%error, "Redis's files still have the old records in the clear: run BGREWRITEAOF");
        }
        Ok(())
    }

    /// False if another replica has finished the upgrade.
    async fn fence(&self) -> Result<bool> {
        let (store, mut names) = (self.store, FENCED.map(str::to_owned).to_vec());
        let notes = store.all_keys("notes:*", "hash").await?;
        names.extend(notes.into_iter().filter(|name| name != INSTALL));
        let mut call = FENCE.key(store.absent_key());
        for name in [FORMAT_KEY, INSTALL, STATE] {
            call.key(store.key(name));
        }
        for name in names {
            call.key(store.key(&name)).key(store.key(aside(&name)));
        }
        call.arg((UPGRADING, store.key_mark(), &self.holder));
        let link = store.link_in_any_format().await?;
        link.checked(call.invoke_async(&mut link.connection()).await)
    }

    async fn read<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        self.store.query_in_any_format(command).await
    }

    async fn read_all<T: FromRedisValue>(&self, commands: &redis::Pipeline) -> Result<T> {
        let link = self.store.link_in_any_format().await?;
        link.checked(commands.query_async(&mut link.connection()).await)
    }

    /// Stores a batch, unless another replica has taken the upgrade over.
    async fn apply(&mut self, mut commit: Commit<'s>, of: &str, count: usize) -> Result<()> {
        let state = commit.key(Kind::Hash, STATE);
        commit.guard(
            Conflict::Stale,
            Guard::Equals {
                hash: state,
                field: "holder",
                value: &self.holder,
            },
        );
        let (codes, _) = self
            .store
            .send(&[vec![&commit.plan]], false, UPGRADING)
            .await?;
        if codes != [0] {
            let why =
                format!("a step of the upgrade was not made (code {codes:?}), and is tried again");
            return Err(StoreError::Unavailable(why));
        }
        self.converted += count;
        if self.reported_at.elapsed() >= REPORT_EVERY {
            self.reported_at = Instant::now();
            tracing::info!(records = self.converted, at = of, "upgrading");
            self.store.hold_lease(STATE, &self.holder, LEASE).await?;
        }
        Ok(())
    }

    /// The header and the JSON of a format 1 record, if it passes its check.
    fn open<'r>(&mut self, purpose: &str, record: &'r [u8]) -> Option<(&'r str, &'r RawValue)> {
        let body = self.store.keyring().check_mac(purpose, record);
        let opened = body.and_then(|body| {
            let (header, json) = body.split_once('\n')?;
            Some((header, serde_json::from_str(json).ok()?))
        });
        if opened.is_none() {
            self.note_damage(purpose);
        }
        opened
    }

    fn note_damage(&mut self, purpose: &str) {
        self.damaged += 1;
        super::count_integrity_failures(1);
        let error = StoreError::Tampered(pausegate_wire::text::one_line(purpose));
        tracing::error!(%error, "not converting a stored record");
    }

    /// The record in format 2, or as it is if it fails its check.
    fn converted(&mut self, (old_purpose, purpose): (&str, &str), record: &[u8]) -> Vec<u8> {
        match self.open(old_purpose, record) {
            Some((_, json)) => self.store.encode(purpose, Header::default(), &json),
            None => record.to_vec(),
        }
    }
}
