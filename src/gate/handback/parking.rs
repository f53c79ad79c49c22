//! Takes the hand-backs of held runs out of the claim queues ("parks" them) until the resume. This
//! only saves work: every claim still checks its run's clearance.

use std::{collections::HashMap, sync::atomic::Ordering};

use futures::future::try_join_all;
use ulid::Ulid;

use super::Handback;
use crate::{
    gate::{Result, Topic},
    pause::{RunName, State},
    store::{Attempt, Open, StoreError, retry},
};

impl Handback<'_> {
    /// False if nothing was held or stopped when this replica last looked.
    pub(in crate::gate) fn may_hold_runs(self) -> bool {
        self.gate.0.may_hold_runs.load(Ordering::Relaxed)
    }

    pub async fn look_for_holds(self) -> Result<()> {
        let is_anything_held = self.gate.store().is_anything_held().await?;
        self.gate
            .0
            .may_hold_runs
            .store(is_anything_held, Ordering::Relaxed);
        Ok(())
    }

    /// Splits these pauses into those whose runs are held or stopped, and the rest. The number of
    /// reads does not grow with the number of pauses.
    async fn split_by_clearance(self, ids: &[Ulid]) -> Result<(Vec<State>, Vec<State>)> {
        let states = self.gate.store().states(ids).await?;
        let names: Vec<_> = states.iter().map(|state| state.run.clone()).collect();
        let held = match self
            .gate
            .runs()
            .runs_where(names, |it| it.must_wait())
            .await
        {
            Err(StoreError::Newer) => Default::default(),
            read => read?,
        };
        Ok((states.into_iter()).partition(|state| held.contains(&state.run)))
    }

    /// Parks the hand-backs among `ids` whose runs must wait. Gives the number parked, and the ids
    /// of those whose runs need not wait.
    pub(in crate::gate) async fn park_held(self, ids: &[Ulid]) -> Result<(usize, Vec<Ulid>)> {
        let (held, free) = self.split_by_clearance(ids).await?;
        let mut by_run = HashMap::<RunName, Vec<State>>::new();
        for state in held.into_iter().filter(State::is_for_any_worker) {
            by_run.entry(state.run.clone()).or_default().push(state);
        }
        let parkings: Vec<_> = by_run
            .iter()
            .map(|(run, states)| self.park_run(run, states))
            .collect();
        let parked = try_join_all(parkings).await?.into_iter().sum();
        Ok((parked, free.iter().map(|state| state.id).collect()))
    }

    async fn park_run(self, run: &RunName, states: &[State]) -> Result<usize> {
        let (loaded, mut step) = (
            self.gate.runs().load_run(run, None).await?,
            self.gate.step_in(self.gate.store().commit()),
        );
        if !loaded.clearance().must_wait() {
            return Ok(0);
        }
        loaded.guard(&mut step);
        states.iter().for_each(|state| step.commit.park(state));
        // If the run has changed meanwhile, the next claim tries again.
        Ok(if step.apply().await?.is_done() {
            states.len()
        } else {
            0
        })
    }

    pub async fn park_offer(self, id: Ulid) -> Result<()> {
        self.park_held(&[id]).await.map(drop)
    }

    /// Parks the hand-backs of every run that must wait. Call it after stopping a workflow.
    pub(in crate::gate) async fn park_all_held(self) -> Result<()> {
        self.gate.0.may_hold_runs.store(true, Ordering::Relaxed);
        let mut scan = self.gate.store().scan_open(Open::Owed);
        while let Some(ids) = scan.next().await? {
            self.park_held(&ids).await?;
        }
        Ok(())
    }

    /// Parks the hand-backs of one run. Call it after putting the run on hold.
    pub(in crate::gate) async fn park_offers_of(self, run: &RunName) -> Result<()> {
        self.gate.0.may_hold_runs.store(true, Ordering::Relaxed);
        let mut owed = self.gate.runs().open_pauses_of(run).await?;
        owed.retain(|state| state.queued_from().is_some());
        for states in owed.chunks(200) {
            self.park_run(run, states).await?;
        }
        Ok(())
    }

    /// Puts back the parked hand-backs whose runs no longer wait.
    pub async fn restore_offers(self) -> Result<()> {
        let mut after = Ulid::nil();
        loop {
            let mut ids = self.gate.store().parked(after).await?;
            let Some(last) = ids.last() else {
                return Ok(());
            };
            after = *last;
            let (held, _) = self.split_by_clearance(&ids).await?;
            ids.retain(|id| !held.iter().any(|state| state.id == *id));
            let restorings: Vec<_> = ids.iter().map(|id| self.restore_offer(*id)).collect();
            try_join_all(restorings).await?;
        }
    }

    async fn restore_offer(self, id: Ulid) -> Result<()> {
        retry(|| async {
            let (pause, mut commit) = match self.gate.store().pause(id).await {
                Err(StoreError::Tampered(_)) => return Ok(Attempt::Done(())),
                pause => (pause?, self.gate.store().commit()),
            };
            commit.unpark(id, pause.as_ref().map(|pause| &pause.state));
            if let Some(pause) = &pause {
                commit.expect_pause(pause);
                commit.signal(&Topic::Offers(pause.state.run.key.clone()).name());
            }
            Ok(commit.apply().await?)
        })
        .await
    }
}
