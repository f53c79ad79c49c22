//! After Redis has gone back in time: declaring the rollback, and checking the older pauses.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Storage;
use crate::{
    audit::{Entry, EventName},
    gate::Result,
    pause::Caller,
    store::{Open, StoreError},
};

/// How long [`Storage::start`] waits for the archive, and how long a claim waits for `start`.
const START_PATIENCE: Duration = Duration::from_secs(5);

/// What the latest rollback has done to the pauses that are older than it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Recovered {
    /// Approvals and answers whose hand-back is now `failed`, since they may have run.
    pub failed: usize,
    /// Pending pauses that now have a new revision and a warning.
    pub asked_again: usize,
}

impl Storage<'_> {
    fn recovery_entry(self, caller: &Caller, why: &str) -> Entry {
        Entry {
            why: Some(why.into()),
            ..caller.entry(EventName::RecoveryStarted, self.gate.now())
        }
    }

    /// An operator says that Redis was restored.
    pub async fn recover(self, caller: &Caller, note: Option<&str>) -> Result<Recovered> {
        if *caller != Caller::system() {
            self.gate
                .runs()
                .require_operator(caller, "declare a rollback", None)
                .await?;
        }
        self.gate.runs().check_note(note)?;
        let mut entry = self.recovery_entry(caller, "an operator declared that Redis was restored");
        entry.note = note.map(|note| self.gate.config().masking.text(note).into_owned());
        // The pauses are counted before the rollback is declared, because other replicas begin to
        // recover them as soon as it is.
        let mut recovered = Recovered::default();
        for open in [Open::Pending, Open::Owed] {
            let mut scan = self.gate.store().scan_open(open);
            while let Some(ids) = scan.next().await? {
                for state in self.gate.store().states(&ids).await? {
                    recovered.asked_again += usize::from(state.is_pending());
                    recovered.failed += usize::from(open == Open::Owed && state.owes_go_ahead());
                }
            }
        }
        self.gate.store().declare_rollback(&[entry], None).await?;
        self.recover_pauses().await?;
        Ok(recovered)
    }

    /// Declares a rollback if Redis has lost a change that this replica knows of.
    pub async fn check_for_rollback(self) -> Result<()> {
        let why = "Redis no longer has a change that it had confirmed";
        let entry = || self.recovery_entry(&Caller::system(), why);
        Ok(self.gate.store().check_marks(entry).await?)
    }

    /// Applies the latest rollback to every open pause. Claims and decisions also check for a
    /// rollback themselves, so safety does not depend on this walk.
    pub async fn recover_pauses(self) -> Result<()> {
        let rollback = self.gate.store().rollback().await?;
        // Pending pauses come first, so that one that is decided meanwhile is still found as owed.
        for open in [Open::Pending, Open::Owed] {
            let mut scan = self.gate.store().scan_open(open);
            while let Some(ids) = scan.next().await? {
                self.gate
                    .pauses()
                    .update_all(&ids, |change, _| _ = change.recover(rollback))
                    .await?;
            }
            // The walk of a later rollback has taken over.
            if self.gate.store().rollback().await? != rollback {
                break;
            }
        }
        Ok(())
    }

    /// Looks in the archive for a rollback that happened while no replica ran, and then lets this
    /// replica give go-aheads. If the archive does not answer, the archiver looks again when it does.
    pub async fn start(self) {
        let _ = self.gate.store().drop_old_marks().await;
        self.gate.people().roster().await;
        let _ = tokio::time::timeout(START_PATIENCE, self.gate.audit().find_rollback_in_archive())
            .await;
        self.gate.0.started.cancel();
    }

    pub(in crate::gate) async fn wait_for_start(self) -> Result<()> {
        let started = tokio::time::timeout(START_PATIENCE, self.gate.0.started.cancelled()).await;
        Ok(started
            .map_err(|_| StoreError::Unavailable("this replica has not checked it yet".into()))?)
    }
}
