//! How long a resolved pause is kept.

use std::collections::HashMap;

use ulid::Ulid;

use super::{Attempts, Gate, Result};
use crate::{
    base::time::Span,
    pause::{Caller, Change, HandbackState, Job},
    store::StoreError,
};

impl Gate {
    /// Deletes a resolved pause with its checkpoint. Its audit entries stay.
    pub async fn retire(&self, id: Ulid) -> Result<()> {
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let pause = self.store().pause(id).await?;
            let Some(pause) = pause.filter(|pause| !pause.state.is_pending()) else {
                return Ok(());
            };
            let mut step = self.step();
            step.commit.delete_pause(&pause);
            if pause.state.handback.state != HandbackState::Done {
                let mut change = Change::of(&pause, self.now());
                let entry = change.record("handback.abandoned", &Caller::system());
                step.record(
                    entry.note(Some("retention ended with no ack")).clone(),
                    Some(&pause),
                );
            }
            if step.apply().await?.is_none() {
                return Ok(());
            }
        }
    }

    /// If `retention` is not what it last was, makes it hold for what is resolved already.
    pub async fn apply_retention(&self, retention: Span) -> Result<()> {
        let store = self.store();
        let has_changed = match store.note::<Span>("install", "retention").await {
            Err(StoreError::Tampered(_)) => true,
            last => last?.is_some_and(|last| *last != retention),
        };
        let mut cursor = has_changed.then_some(0);
        while let Some(from) = cursor {
            let (next, mut jobs) = store.scan_later_jobs(from).await?;
            jobs.retain(|later| matches!(later.job, Job::Retire { .. }));
            let ids: Vec<_> = jobs.iter().filter_map(|later| later.job.pause()).collect();
            let resolved: HashMap<_, _> = (store.states(&ids).await?.into_iter())
                .filter_map(|state| Some((state.id, state.decision?.at)))
                .collect();
            let mut commit = store.commit();
            for (job, id) in jobs.iter().zip(&ids) {
                if let Some(at) = resolved.get(id) {
                    commit.reschedule(job, *at + retention.0);
                }
            }
            commit.apply().await?;
            cursor = (next != 0).then_some(next);
        }
        Ok(store
            .set_note("install", "retention", Some(&retention))
            .await?)
    }
}
