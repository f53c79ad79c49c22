//! What a surface keeps in Redis for itself: notes, leases, counters and its own jobs. None of it can
//! change a pause or a run.

use std::time::Duration;

use pausegate_wire::time::Time;
use serde::{Serialize, de::DeserializeOwned};

use super::{Gate, Result};
use crate::{
    pause::{Job, Lane},
    store::{Attempt, StoreError, Stored, count_integrity_failures, retry},
};

#[derive(Clone, Copy)]
pub struct Shared<'g> {
    pub(super) gate: &'g Gate,
}

impl Shared<'_> {
    pub async fn note<T: DeserializeOwned>(self, space: &str, name: &str) -> Result<Option<T>> {
        Ok(self
            .gate
            .store()
            .note(space, name)
            .await?
            .map(Stored::into_inner))
    }

    /// For a note that is only a cache. One that was written under a retired key counts as absent.
    pub async fn cached_note<T: DeserializeOwned>(
        self,
        space: &str,
        name: &str,
    ) -> Result<Option<T>> {
        match self.gate.store().note(space, name).await {
            Err(StoreError::Tampered(_)) => Ok(None),
            note => Ok(note?.map(Stored::into_inner)),
        }
    }

    pub async fn notes<T: DeserializeOwned>(self, space: &str) -> Result<Vec<(String, T)>> {
        let notes = self.gate.store().notes::<T>(space).await?.into_iter();
        Ok(notes
            .map(|(name, note)| (name, note.into_inner()))
            .collect())
    }

    /// Overwrites a note without checking its old value. `None` deletes it.
    pub async fn set_note<T: Serialize>(
        self,
        space: &str,
        name: &str,
        value: Option<&T>,
    ) -> Result<()> {
        Ok(self.gate.store().set_note(space, name, value).await?)
    }

    /// Replaces a note atomically. `change` gives the new note and an answer, and may be called
    /// more than once. Gives that answer, and whether the note changed. A note that fails its
    /// integrity check is dropped first.
    pub async fn update_note<T, R>(
        self,
        (space, name): (&str, &str),
        change: impl Fn(Option<&T>) -> (T, R),
    ) -> Result<(R, bool)>
    where
        T: Serialize + DeserializeOwned + PartialEq,
    {
        retry(|| async {
            let before = match self.gate.store().note::<T>(space, name).await {
                Err(error @ StoreError::Tampered(_)) => {
                    count_integrity_failures(1);
                    tracing::error!(space, %error, "dropping a record");
                    self.set_note::<T>(space, name, None).await?;
                    return Ok(Attempt::STALE);
                }
                before => before?,
            };
            let (note, answer) = change(before.as_deref());
            if before.as_deref() == Some(&note) {
                return Ok(Attempt::Done((answer, false)));
            }
            let mut commit = self.gate.store().commit();
            commit.replace_note(space, name, before.as_ref(), &note);
            Ok(commit.apply().await?.giving((answer, true)))
        })
        .await
    }

    /// Takes or renews a lease; false if someone else has it. A zero `lease` gives it up.
    pub async fn hold_lease(self, name: &str, holder: &str, lease: Duration) -> Result<bool> {
        Ok(self.gate.store().hold_lease(name, holder, lease).await?)
    }

    /// Adds to a counter that lapses `window` after it began, and gives its value.
    pub async fn count(self, name: &str, add: i64, window: Duration) -> Result<i64> {
        Ok(self.gate.store().count(name, add, window).await?)
    }

    /// Queues a job that goes with no other change.
    pub async fn enqueue(self, job: &Job) -> Result<()> {
        self.enqueue_at(job, self.gate.now()).await
    }

    pub async fn enqueue_at(self, job: &Job, due: Time) -> Result<()> {
        let pause = job.pause().filter(|_| job.takes_turns());
        let owner = self
            .gate
            .store()
            .states(pause.as_slice())
            .await?
            .pop()
            .map(|state| state.run.key);
        let mut commit = self.gate.store().commit();
        commit.enqueue_for(&owner.unwrap_or_default(), job, due);
        Ok(commit.apply().await?.or_fail()?)
    }

    /// How many jobs are due and not yet running in this lane.
    pub async fn lane_depth(self, lane: &Lane, below: i64) -> Result<u64> {
        Ok(self.gate.store().lane_depth(lane, below).await?)
    }

    pub async fn lane_depths(self) -> Result<Vec<(Lane, u64)>> {
        Ok(self.gate.store().lane_depths().await?)
    }
}
