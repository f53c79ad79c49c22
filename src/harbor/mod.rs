//! The bridge to a Harbor runtime: its pauses become ours, and our verdicts go back to it.
//!
//! One replica holds a lease and runs three loops, which share only the records in [`ledger`]:
//! [`stream`] writes down what Harbor announces, [`reconcile`] opens and closes pauses to match
//! Harbor's list, and [`verdict`] claims what was decided and sends it.

mod card;
mod client;
mod ended_runs;
mod ledger;
mod obstacles;
mod reconcile;
mod stream;
mod verdict;
mod wire;
mod wording;

use std::time::Duration;

use pausegate_wire::time::Time;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout_at},
};
use ulid::Ulid;

use self::{client::Harbor, ended_runs::EndedRuns, ledger::Ledger};
use crate::{
    audit::Surface,
    config::HarborConfig,
    gate::{self, Gate},
    pause::Caller,
};

const LEASE: Duration = Duration::from_secs(6);
const RENEW_EVERY: Duration = Duration::from_millis(1500);

/// Runs until the gate is stopping.
pub async fn run(gate: Gate, config: HarborConfig) {
    let name = config.key_name();
    let harbor = match Harbor::new(config) {
        Ok(harbor) => harbor,
        Err(error) => {
            tracing::error!(bridge = name, %error, "cannot start the bridge");
            return gate.report(&name, false, "cannot start: see the log");
        }
    };
    let holder = Ulid::generate().to_string();
    let take_turns = async {
        loop {
            let bridge = Bridge::new(&gate, &harbor, &name, &holder);
            let asked_at = Instant::now();
            match bridge.renew_lease().await {
                Ok(true) => Box::pin(bridge.lead(asked_at)).await,
                Ok(false) => gate.report(&name, true, "standing by: another replica holds it"),
                Err(_) => gate.report(&name, false, "Redis is unavailable"),
            }
            sleep(RENEW_EVERY).await;
        }
    };
    gate.stopping().run_until_cancelled(take_turns).await;
    // If this fails, the lease lapses.
    let _ = (gate.shared().hold_lease(&name, &holder, Duration::ZERO)).await;
}

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Harbor(#[from] client::Error),
    #[error(transparent)]
    Gate(#[from] gate::Error),
}

/// The bridge's state for one period in which this replica holds the lease.
struct Bridge<'a> {
    gate: &'a Gate,
    harbor: &'a Harbor,
    name: &'a str,
    holder: &'a str,
    owner: Caller,
    ledger: Ledger<'a>,
    link: watch::Sender<Link>,
    ended_runs: watch::Sender<EndedRuns>,
    /// Asks the stream to start again from the oldest event that Harbor retains.
    replay: Notify,
}

/// The state of the connection to Harbor.
#[derive(Clone, Default)]
struct Link {
    is_attached: bool,
    /// Whether the latest attempt to list Harbor's pauses worked.
    is_listed: bool,
    /// Counts attaches and gaps: after each, the list must be read.
    gaps: u64,
    /// When the latest replay of all retained events began.
    replayed_at: Option<Time>,
    attached_at: Time,
    heard_at: Time,
    /// When Harbor last dropped events that were meant for us, by its own clock.
    dropped_at: Option<Time>,
}

impl Link {
    fn is_up(&self) -> bool {
        self.is_attached && self.is_listed
    }
}

impl<'a> Bridge<'a> {
    fn new(gate: &'a Gate, harbor: &'a Harbor, name: &'a str, holder: &'a str) -> Self {
        Self {
            gate,
            harbor,
            name,
            holder,
            owner: Caller::owner(name, Surface::Harbor),
            ledger: Ledger::new(gate, name),
            link: watch::Sender::default(),
            ended_runs: watch::Sender::default(),
            replay: Notify::new(),
        }
    }

    async fn renew_lease(&self) -> gate::Result<bool> {
        (self.gate.shared().hold_lease(self.name, self.holder, LEASE)).await
    }

    /// Returns when the lease is lost, and drops all work under way.
    async fn lead(&self, leased_at: Instant) {
        tracing::info!(bridge = self.name, "holding the Harbor bridge");
        self.gate.report(self.name, false, "attaching");
        let lost = async {
            let mut ends = leased_at + LEASE;
            loop {
                sleep(RENEW_EVERY).await;
                let asked_at = Instant::now();
                match timeout_at(ends, self.renew_lease()).await {
                    Ok(Ok(true)) => ends = asked_at + LEASE,
                    Ok(Err(_)) if asked_at < ends => {}
                    _ => return,
                }
            }
        };
        tokio::select! {
            biased;
            () = lost => {}
            () = self.follow_stream() => {}
            () = self.keep_reconciled() => {}
            () = self.send_verdicts() => {}
        }
        tracing::warn!(bridge = self.name, "lost the lease on the Harbor bridge");
    }

    /// Changes the link, and reports the bridge as up if that is what it has become.
    fn set_link(&self, change: impl FnOnce(&mut Link)) {
        self.link.send_modify(change);
        if self.link.borrow().is_up() {
            self.gate.report(self.name, true, "attached");
        }
    }

    fn report(&self, doing: &str, trouble: &Trouble) {
        tracing::warn!(bridge = self.name, error = %trouble, "cannot {doing}");
        let detail = match trouble {
            Trouble::Harbor(error) => error.brief(),
            Trouble::Gate(_) => "Redis is unavailable".into(),
        };
        (self.gate).report(self.name, false, format!("cannot {doing}: {detail}"));
    }
}
