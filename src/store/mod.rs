//! The only code that knows Redis.
//!
//! Every key starts with `{PREFIX}:`, so one installation lives in one cluster slot.
//!
//! | Key | Type | Holds |
//! |---|---|---|
//! | `format`, `notes:install` | string, hash | the stored format; a mark that shows the signing key |
//! | `pause:ID` | list | the state, the request, and the checkpoint if there is one |
//! | `ttl:ID` | string | nothing; it lapses at the deadline, and its event hurries the sweep |
//! | `pauses:due` | zset | pending pauses by deadline |
//! | `pauses:index` | zset | pause ids under each facet that lists filter by, in text order |
//! | `offers:KEY[:WORKFLOW]`, `parked` | zset | resolved pauses, by when they can next be claimed; those of held runs |
//! | `idempotency` | hash | digest of key and `Idempotency-Key` to pause id, or to a stub of a pause that has left |
//! | `denied:DIGEST` | string | the latest denial of one key's action, for a day |
//! | `grants` | set | the pauses whose grants may be in force |
//! | `logins`, `login:DIGEST` | hash | the logins to personal keys; one that waits for its code to be confirmed |
//! | `runs:all`, `runs:ended` | hash | runs; the names of those that take no more pauses |
//! | `runs:seen:KEY`, `runs:held` | zset | runs by last activity |
//! | `runs:settled:KEY` | zset | runs that may be forgotten early, oldest first |
//! | `runs:stops` | hash | holds on whole workflows |
//! | `messages:RUN`, `messages:RUN:order` | hash, list | held messages |
//! | `messages:RUN:sent:KEY` | hash | a message's `Idempotency-Key`, for an hour |
//! | `queue:ready:LANE/KEY`, `queue:turns` | zset | jobs that are due, by priority; those queues, by their last turn |
//! | `queue:scheduled`, `queue:running` | zset | jobs by due time, and by the end of their lease |
//! | `queue:ledger` | hash | each job's holder and failures, each lane's pace and hold-off |
//! | `stream:KEY`, `streams:sizes` | stream, hash | each key's events; their sizes and where they were trimmed |
//! | `signals` | stream | the topics of the latest commits; tailing it is what wakes every waiter |
//! | `usage` | hash | the bytes of each key's open work, finished work and stubs, and of all open work and stubs |
//! | `refusals:KEY` | hash | how often each of a key's recent refusals came |
//! | `marks` | zset | each replica's latest change, whose loss shows that Redis went back in time |
//! | `rollback` | hash | the id and time of the latest such rollback |
//! | `clock` | hash | how far Redis's clock has ever stepped back, and its latest time: see [`clock`] |
//! | `note:SPACE` | hash | small records of the surfaces |
//! | `holder:NAME` | string | who has a lease |
//! | `count:NAME` | string | short-lived counters |
//! | `calls:METHOD` | sorted set | the last minute's calls to one of Slack's methods |
//! | `lapsing` | zset | the keys that are kept only for a time, by when they go |
//!
//! Only `ttl:ID` has a TTL, so Redis can evict nothing else: see [`lapses`].
//!
//! The names that [`upgrade`] fences must never be used again.
//!
//! Records are encrypted: see [`record`]. The keys of the audit chain are listed in [`audit_log`].
//!
//! **Recovery.** A change is one [`Commit`]: its guards are checked, and then the record, its audit
//! entries, its events and its jobs are written together. Replicas keep nothing else. Work is taken
//! under a lease and is offered again when that lapses. A time-out leaves the outcome unknown, so
//! callers may repeat anything; a commit that arrives after its sender gave up is refused.
//!
//! **Guards.** The rules stay in Rust, and the script only checks and writes. A go-ahead is guarded
//! on the run, the stops on its workflows and the latest rollback all being as they were when the
//! rule was evaluated. Commits that share a call to Redis still succeed or fail one by one.
//!
//! **Waiting.** A commit names the topics that it touches. Each replica follows `signals` on one
//! connection and wakes its own waiters, so a waiting agent puts no load on Redis. It is a stream
//! rather than pub/sub, because a reader can tell when it has fallen behind, and because a stream
//! needs no further ACL rights. A held run's offers move to `parked` until the resume.
//!
//! **Formats.** Each record names its format, and `tests/it/stored/` has samples that must keep
//! opening. The code knows one layout, and has migrations to it. Two versions share Redis during
//! an upgrade, so a replica keeps unknown fields, leaves unknown jobs in the queue, and answers
//! `newer_format` for a record that it cannot read.

mod attempt;
pub mod audit_log;
mod batch;
mod census;
mod clock;
mod commit;
mod denials;
mod dial;
mod discover;
mod durability;
mod erasure;
mod events;
mod finished;
mod format;
mod grants;
mod guard;
mod idempotency;
mod index;
mod inspect;
mod jobs;
mod lapses;
mod link;
mod listen;
mod logins;
mod marks;
mod messages;
mod notes;
mod offers;
mod pauses;
mod plan;
mod record;
mod refusals;
mod rekey;
mod rollback;
mod runs;
mod upgrade;
mod usage;

use std::{
    collections::HashSet,
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
};

pub use attempt::{Attempt, Conflict, retry};
pub use commit::Commit;
pub use durability::Persistence;
pub use events::{Batch, Cursor, EventLimits};
pub use finished::Finished;
pub use index::{Backlog, Open, Page, PauseFilter};
pub use inspect::ServerFacts;
pub use jobs::{Finish, Taken};
pub use listen::EVERY_TOPIC;
use parking_lot::Mutex;
use record::{Header, intact};
pub use record::{Stored, count_integrity_failures};
use redis::{FromRedisValue, RedisError};
pub use rekey::Census;
pub use runs::{Read, RunFilter};
use tokio::sync::{Notify, watch};
pub use usage::{Room, Usage, fair_share};

use crate::{
    config::{Config, RedisConfig},
    keyring::Keyring,
};

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// The change may or may not have been made.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    /// Redis answers, but will not serve us until an operator changes its settings. As with
    /// `Unavailable`, the change may have been made, and it is safe to try again.
    #[error("{0}")]
    Refused(String),
    #[error("Redis is out of memory: raise its maxmemory, or shorten `retention`")]
    Full,
    #[error(
        "{0} fails its integrity check: it was altered in Redis, or its signing_key is no longer listed"
    )]
    Tampered(String),
    #[error("a newer Pausegate wrote this data: upgrade this replica")]
    Newer,
    /// Waiting will not help; an operator must act.
    #[error("{0}")]
    Unfit(String),
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        let message = error.to_string();
        if error.code() == Some("OOM") || message.contains("OOM command") {
            return Self::Full;
        }
        let lower = message.to_lowercase();
        let is_refusal = REFUSALS.iter().any(|sign| lower.contains(sign));
        if error.code() == Some("NOPERM") || (is_refusal && !error.is_io_error()) {
            // Redis repeats the arguments of a command that it does not know.
            let said = message.split(", with args").next().unwrap_or_default();
            return Self::Refused(format!(
                "Redis refuses a command that Pausegate needs, so allow it there: {said}"
            ));
        }
        Self::Unavailable(message)
    }
}

/// How servers and their proxies say that a command is turned off or forbidden, also from within a
/// script or a pipeline. Any other error is taken for an outage.
const REFUSALS: [&str; 11] = [
    "noperm",
    "no permissions",
    "can't run this command",
    "can't access at least one of the keys",
    "unknown command",
    "unknown subcommand",
    "unknown redis command",
    "unsupported command",
    "is not allowed",
    "is disabled",
    "undeclared key",
];

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    config: RedisConfig,
    keyring: Keyring,
    prefix: String,
    links: link::Links,
    queues: batch::Queues,
    marks: marks::Marks,
    clock: Mutex<clock::Clock>,
    committed: watch::Sender<()>,
    older_format_seen: Notify,
    /// Redis's `maxmemory`, or zero.
    max_memory: AtomicU64,
    has_had_replicas: AtomicBool,
    /// The job queues to declare to the script that takes jobs.
    known_queues: Mutex<HashSet<String>>,
}

impl Store {
    /// Connects on first use, and again whenever the connection is lost.
    pub fn new(config: &Config) -> Result<Self> {
        let prefix = format!("{{{}}}:", config.redis.prefix);
        Ok(Self(Arc::new(Inner {
            links: link::Links::new(discover::Finder::new(config, &prefix)?),
            queues: batch::Queues::default(),
            marks: marks::Marks::new(),
            config: config.redis.clone(),
            keyring: config.keyring().map_err(StoreError::Unfit)?,
            prefix,
            clock: Mutex::new(clock::Clock::new()),
            committed: watch::Sender::new(()),
            older_format_seen: Notify::new(),
            max_memory: AtomicU64::new(0),
            has_had_replicas: AtomicBool::new(false),
            known_queues: Mutex::default(),
        })))
    }

    pub fn keyring(&self) -> &Keyring {
        &self.0.keyring
    }

    /// Changes whenever this replica has stored something.
    pub fn commits(&self) -> watch::Receiver<()> {
        self.0.committed.subscribe()
    }

    fn key(&self, name: impl Display) -> String {
        format!("{}{name}", self.0.prefix)
    }

    /// A key that never exists. A script that names it is refused whole, not halfway, while the
    /// slot is moving between cluster nodes.
    fn absent_key(&self) -> String {
        self.key("absent")
    }

    async fn query<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T> {
        let link = self.link().await?;
        link.checked(command.query_async(&mut link.connection()).await)
    }

    async fn query_in_any_format<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T> {
        let link = self.link_in_any_format().await?;
        link.checked(command.query_async(&mut link.connection()).await)
    }

    async fn query_all<T: FromRedisValue>(&self, commands: &redis::Pipeline) -> Result<T> {
        let link = self.link().await?;
        link.checked(commands.query_async(&mut link.connection()).await)
    }

    async fn run_script<T: FromRedisValue>(&self, call: &redis::ScriptInvocation<'_>) -> Result<T> {
        let link = self.link().await?;
        link.checked(call.invoke_async(&mut link.connection()).await)
    }

    /// Waits until `min_replicas` have all that was read so far.
    pub async fn confirm_reads(&self) -> Result<()> {
        self.confirm(&*self.link().await?).await
    }

    /// For reading what will be shown as decided: waits until `min_replicas` have what was read.
    async fn query_confirmed<T: FromRedisValue>(&self, commands: &redis::Pipeline) -> Result<T> {
        let link = self.link().await?;
        let read = link.checked(commands.query_async(&mut link.connection()).await)?;
        self.confirm(&link).await?;
        Ok(read)
    }
}

/// A digest of fixed length that replaces an agent's text in the name of a key or in an index.
pub fn short_digest(text: &str) -> String {
    let mut digest = pausegate_wire::crypto::sha256_hex(text);
    digest.truncate(32);
    digest
}
