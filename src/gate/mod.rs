//! The use cases. Surfaces check who is calling and translate; the gate does the rest, so that
//! Slack, the API and the console cannot differ. Every decision goes through [`Gate::decide`].

mod approvers;
mod cards;
mod claims;
mod clearance;
mod create;
mod decide;
mod emails;
mod events;
mod grants;
mod health;
mod holds;
mod leases;
mod lookups;
mod messages;
mod names;
mod observe;
mod parking;
mod plans;
mod pulses;
mod read;
mod receipt;
mod recovery;
mod refusals;
mod retention;
mod reveal;
mod roster;
mod runs;
mod shared;
mod signals;
mod step;
mod storage;
mod timers;
mod withdrawal;
mod workflows;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::SystemTime,
};

pub use approvers::OwnPauses;
pub use claims::{Claim, ClaimRequest, Offer};
pub use create::{Created, Origin};
pub use emails::{Addressee, Addressees};
pub use health::Health;
pub use holds::Held;
pub use lookups::Lookups;
pub use messages::NewMessage;
use parking_lot::Mutex;
use pausegate_wire::time::Time;
pub use pulses::{Pulses, Trouble};
pub use recovery::Recovered;
pub use runs::{Boundary, BoundaryReport};
pub use signals::{Signals, Topic};
pub use storage::KeyUse;
use tokio_util::sync::CancellationToken;
use ulid::Ulid;
pub use workflows::Stopped;

pub use crate::store::{
    Backlog, Finish, Page, PauseFilter, RunFilter, StoreError, count_integrity_failures,
};
use crate::{
    audit_log::{self, AuditLog},
    config::{Config, LiveConfig},
    keyring::{Jwk, Keyring},
    pause::Refusal,
    policy::{Directory, Profiles},
    store::Store,
};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<audit_log::Error> for Error {
    fn from(error: audit_log::Error) -> Self {
        use audit_log::Error::{Archive, Damaged, Refused, Store};
        match error {
            Refused(refusal) => refusal.into(),
            Store(error) => error.into(),
            Damaged(why) => StoreError::Tampered(format!("the audit log ({why})")).into(),
            Archive(_) => StoreError::Unfit(error.to_string()).into(),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Gate(Arc<Inner>);

struct Inner {
    config: LiveConfig,
    store: Store,
    directory: Arc<dyn Profiles>,
    roster: roster::Latest,
    audit: AuditLog,
    signals: Signals,
    turns: claims::Turns,
    health: health::Reports,
    pulses: Arc<Pulses>,
    ids: Mutex<ulid::Generator>,
    uptime: withdrawal::Uptime,
    may_hold_runs: AtomicBool,
    /// Cancelled once this replica may give go-aheads.
    started: CancellationToken,
    stopping: CancellationToken,
}

impl Gate {
    /// Once `stopping` is cancelled, waits end early so that the process can exit.
    pub fn new(
        config: LiveConfig,
        store: Store,
        directory: Arc<dyn Profiles>,
        stopping: CancellationToken,
    ) -> Result<Self> {
        Ok(Self(Arc::new(Inner {
            audit: AuditLog::new(&config.get(), &store)?,
            config,
            store,
            directory,
            roster: roster::Latest::default(),
            signals: Signals::default(),
            turns: claims::Turns::default(),
            health: health::Reports::default(),
            pulses: Arc::default(),
            ids: Mutex::new(ulid::Generator::new()),
            uptime: withdrawal::Uptime::default(),
            may_hold_runs: AtomicBool::new(false),
            started: CancellationToken::new(),
            stopping,
        })))
    }

    pub fn config(&self) -> Arc<Config> {
        self.0.config.get()
    }

    /// Private, so that pauses and runs change only through the gate.
    fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn keyring(&self) -> &Keyring {
        self.0.store.keyring()
    }

    pub fn directory(&self) -> &dyn Directory {
        &*self.0.directory
    }

    pub fn audit(&self) -> &AuditLog {
        &self.0.audit
    }

    pub fn signals(&self) -> &Signals {
        &self.0.signals
    }

    pub fn pulses(&self) -> &Arc<Pulses> {
        &self.0.pulses
    }

    pub fn stopping(&self) -> &CancellationToken {
        &self.0.stopping
    }

    pub fn now(&self) -> Time {
        self.0.store.now()
    }

    /// The keys in use, newest first, and then the retired ones.
    pub fn public_keys(&self) -> Vec<Jwk> {
        self.config().public_keys(self.keyring())
    }

    /// Ids from one replica sort in the order in which they were made.
    fn new_id(&self, now: Time) -> Ulid {
        let at = SystemTime::UNIX_EPOCH + now.since(Time::default());
        let next = self.0.ids.lock().generate_from_datetime(at).ok();
        next.unwrap_or_else(|| Ulid::from_datetime(at))
    }
}
