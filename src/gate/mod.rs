//! The use cases. Surfaces check who is calling and translate; the gate does the rest, so that
//! Slack, the API and the console cannot differ. Every decision goes through [`Gate::decide`].

pub mod audit;
mod cards;
mod claims;
mod create;
mod decide;
mod health;
mod holds;
mod messages;
mod observe;
mod read;
mod receipt;
mod retention;
mod runs;
mod signals;
mod step;
mod upkeep;
mod workflows;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

pub use claims::{Claim, ClaimRequest, Offer};
pub use create::{Created, Origin};
pub use health::Health;
pub use holds::Held;
pub use messages::NewMessage;
pub use runs::{Boundary, BoundaryReport};
pub use signals::{Signals, Topic};
use tokio_util::sync::CancellationToken;
use ulid::Ulid;

use crate::{
    base::{keyring::Jwk, time::Time},
    config::{Config, LiveConfig},
    pause::Refusal,
    policy::Directory,
    store::{Store, StoreError},
};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Gate(Arc<Inner>);

struct Inner {
    config: LiveConfig,
    store: Store,
    directory: Arc<dyn Directory>,
    audit: audit::AuditLog,
    signals: Signals,
    turns: claims::Turns,
    health: health::Reports,
    ids: Mutex<ulid::Generator>,
    stopping: CancellationToken,
}

impl Gate {
    /// Once `stopping` is cancelled, waits end early so that the process can exit.
    pub fn new(
        config: LiveConfig,
        store: Store,
        directory: Arc<dyn Directory>,
        stopping: CancellationToken,
    ) -> Result<Self> {
        Ok(Self(Arc::new(Inner {
            audit: audit::AuditLog::new(&config.get(), &store)?,
            config,
            store,
            directory,
            signals: Signals::default(),
            turns: claims::Turns::default(),
            health: health::Reports::default(),
            ids: Mutex::new(ulid::Generator::new()),
            stopping,
        })))
    }

    pub fn config(&self) -> Arc<Config> {
        self.0.config.get()
    }

    /// For queues, notes and leases. Pauses and runs change only through the gate.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn directory(&self) -> &dyn Directory {
        &*self.0.directory
    }

    pub fn audit(&self) -> &audit::AuditLog {
        &self.0.audit
    }

    pub fn signals(&self) -> &Signals {
        &self.0.signals
    }

    pub fn stopping(&self) -> &CancellationToken {
        &self.0.stopping
    }

    pub fn now(&self) -> Time {
        self.0.store.now()
    }

    /// The keys in use, newest first, and then the retired ones.
    pub fn public_keys(&self) -> Vec<Jwk> {
        let mut keys = self.store().keyring().public_keys();
        let retired: Vec<_> = self
            .config()
            .retired_keys()
            .filter(|key| !keys.contains(key))
            .collect();
        keys.extend(retired);
        keys
    }

    /// Ids from one replica sort in the order in which they were made.
    fn new_id(&self, now: Time) -> Ulid {
        let at = SystemTime::UNIX_EPOCH + now.since(Time::default());
        let next = self
            .0
            .ids
            .lock()
            .ok()
            .and_then(|mut ids| ids.generate_from_datetime(at).ok());
        next.unwrap_or_else(|| Ulid::from_datetime(at))
    }
}

/// Paces a read, change and commit that others keep getting ahead of.
#[derive(Default)]
struct Attempts(u32);

impl Attempts {
    async fn next(&mut self) -> Result<()> {
        self.0 += 1;
        match self.0 {
            ..=2 => {}
            3..=200 => {
                let spread = u64::from(self.0.min(20)) * 3;
                tokio::time::sleep(Duration::from_millis(fastrand::u64(1..=spread))).await;
            }
            _ => {
                return Err(StoreError::Unavailable(
                    "too many writers at once on one record".into(),
                )
                .into());
            }
        }
        Ok(())
    }
}
