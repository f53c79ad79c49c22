//! What time brings about: expiry, reminders and the end of runs.

use std::time::Duration;

use futures::future::join_all;
use pausegate_wire::time::Time;
use ulid::Ulid;

use super::{Error, Gate, Result};
use crate::{
    config::Config,
    pause::{Change, Lift, RunName, State},
    run::{Run, RunState},
    store::{Attempt, PauseFilter, StoreError, Stored, count_integrity_failures, retry},
};

impl Gate {
    /// Applies a change that Pausegate makes by itself, so no permission is checked. A pause that is
    /// gone is left alone.
    pub(super) async fn update(
        &self,
        id: Ulid,
        transition: impl Fn(&mut Change, &Config),
    ) -> Result<()> {
        retry(|| async {
            let Some(before) = self.store().pause(id).await? else {
                return Ok(Attempt::Done(()));
            };
            let (config, mut change) = (self.config(), Change::of(&before, self.now()));
            transition(&mut change, &config);
            if change.pause.state == before.state && change.jobs.is_empty() {
                return Ok(Attempt::Done(()));
            }
            Ok(self
                .save_under(config, &before, change, Lift::Run)
                .await?
                .giving(()))
        })
        .await
    }

    /// [`Self::update`] for many. One that cannot be read does not keep the rest waiting.
    pub(super) async fn update_all(
        &self,
        ids: &[Ulid],
        transition: impl Fn(&mut Change, &Config),
    ) -> Result<()> {
        let updates: Vec<_> = ids.iter().map(|id| self.update(*id, &transition)).collect();
        for (id, updated) in ids.iter().zip(join_all(updates).await) {
            match updated {
                Err(Error::Store(error @ (StoreError::Tampered(_) | StoreError::Newer))) => {
                    tracing::error!(pause_id = %id, %error, "passing over a pause");
                }
                updated => updated?,
            }
        }
        Ok(())
    }

    /// Acts on one entry of the deadline index. If it loses a race, the next sweep finds it again.
    pub async fn sweep(&self, id: Ulid) -> Result<()> {
        let mut commit = self.store().commit();
        match self.store().pause(id).await {
            Ok(Some(pause)) => match pause.state.expires_at.filter(|_| pause.state.is_pending()) {
                Some(deadline) if deadline > self.now() => commit.postpone_deadline(id, deadline),
                Some(_) => {
                    let mut change = Change::of(&pause, self.now());
                    if change.expire_if_due() {
                        let _ = self.save(&pause, change).await?;
                    }
                    return Ok(());
                }
                None => commit.forget_deadline(id),
            },
            Ok(None) => commit.forget_deadline(id),
            // The sweep's lease lapses, and a newer replica takes it.
            Err(StoreError::Newer) => return Ok(()),
            Err(error @ StoreError::Tampered(_)) => {
                count_integrity_failures(1);
                tracing::error!(pause_id = %id, %error, "cannot expire a pause");
                commit.postpone_deadline(id, self.now() + Duration::from_secs(60));
            }
            Err(error) => return Err(error.into()),
        }
        Ok(commit.apply().await?.or_fail()?)
    }

    pub async fn tick(&self, id: Ulid) -> Result<()> {
        self.update(id, |change, config| {
            change.tick(change.pause.state.route_in(config))
        })
        .await
    }

    /// Those that are pending, or still to be handed back.
    pub(super) async fn open_pauses_of(&self, run: &RunName) -> Result<Vec<State>> {
        let filter = PauseFilter {
            key: Some(run.key.clone()),
            run_id: Some(run.id.clone()),
            ..PauseFilter::default()
        };
        let (mut states, mut cursor) = (Vec::new(), None);
        loop {
            let page = self.store().list_pauses(&filter, cursor, 100).await?;
            let all = page.items.into_iter().map(|pause| pause.into_inner().state);
            states.extend(all.filter(|state| state.is_pending() || state.offered_from().is_some()));
            cursor = page.next_cursor.and_then(|cursor| cursor.parse().ok());
            if cursor.is_none() {
                return Ok(states);
            }
        }
    }

    /// Cancels what an ended run left pending. A cancelled run also loses its unclaimed go-aheads.
    pub async fn close_pauses_of(&self, name: &RunName) -> Result<()> {
        let run = self.store().run(name).await?;
        let Some(run) = run.filter(|run| run.is_closed()) else {
            return Ok(());
        };
        let cancelled = run.state == RunState::Cancelled;
        for state in self.open_pauses_of(name).await? {
            // An operator can hold a finished run, and that hold is not for its agent to end.
            if state.is_pending() && state.hold.is_none() {
                let note = if cancelled {
                    "the run was cancelled"
                } else {
                    "the run has finished"
                };
                self.cancel_if_pending(state.id, note).await?;
            }
            if cancelled {
                self.update(state.id, |change, _| _ = change.withdraw_go_ahead())
                    .await?;
            }
        }
        Ok(())
    }

    /// Forgets up to `most` runs of each key that have gone quiet, and says how many it looked at. A run stays
    /// while it is held, or has anything pending or not yet handed back.
    pub async fn forget_quiet_runs(&self, most: usize) -> Result<usize> {
        let idle = i64::try_from(self.config().run_idle.0.as_millis()).unwrap_or(i64::MAX);
        let since = Time::from_millis(self.now().millis().saturating_sub(idle));
        let names = self.store().quiet_runs(since, most).await?;
        for name in &names {
            let mut commit = self.store().commit();
            let run = match self.store().run(name).await {
                Err(StoreError::Tampered(_) | StoreError::Newer) => None,
                run => Some(run?),
            };
            let is_at_rest = |run: &Stored<Run>| {
                !run.state.is_held() && run.held_messages == 0 && run.updated_at <= since
            };
            match run.filter(|run| run.as_ref().is_none_or(is_at_rest)) {
                Some(run) if self.open_pauses_of(name).await?.is_empty() => {
                    commit.delete_run(name, run.as_ref())
                }
                _ => commit.touch_run(name, self.now()),
            }
            // A run that has changed meanwhile is not quiet.
            let _ = commit.apply().await?;
        }
        Ok(names.len())
    }
}
