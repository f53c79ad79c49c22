//! The stop button: holding and resuming every run of a workflow.
//!
//! The stop is stored first and checked at each boundary, message and claim, so it binds every run
//! even if the walk over them is cut short.

use futures::{StreamExt, TryStreamExt, stream};

use super::{Error, Gate, Result};
use crate::{
    audit::Entry,
    pause::{Caller, Code, Refusal, Run, RunState, Stop, Verb, Verdict, check_length},
};

const AT_ONCE: usize = 32;

impl Gate {
    /// Gives the number of runs that it put on hold.
    pub async fn hold_workflow(
        &self,
        caller: &Caller,
        workflow: &str,
        note: Option<String>,
    ) -> Result<usize> {
        self.require_operator(caller, "hold a workflow", None)
            .await?;
        self.check_note(note.as_deref())?;
        check_length("workflow", workflow, "name", self.config().limits.name)?;
        let (at, mut step) = (self.now(), self.step());
        let stop = Stop {
            id: self.new_id(at),
            workflow: workflow.into(),
            by: caller.actor.clone(),
            at,
            note,
        };
        step.commit.put_stop(&stop);
        step.record(
            self.workflow_entry("workflow.paused", caller, workflow, &stop.note),
            None,
        );
        step.apply().await?;

        self.for_runs_of(workflow, |run| async move {
            if run.state != RunState::Running {
                return Ok(false);
            }
            // Pressing the button again also stops the runs that were resumed one by one.
            if run.exempt_from.is_some() {
                let mut loaded = self.load_run(&run.name, None).await?;
                let mut step = self.step();
                loaded.run.exempt_from = None;
                loaded.stage(&mut step);
                step.apply().await?;
            }
            Ok(self
                .load_run_under_stop(&run.name, None)
                .await?
                .run
                .state
                .is_held())
        })
        .await
    }

    /// Resumes the runs that the stop held, and gives their number. Runs that were held one by one
    /// stay held. The verdict's verb is ignored.
    pub async fn resume_workflow(
        &self,
        caller: &Caller,
        workflow: &str,
        verdict: Verdict,
    ) -> Result<usize> {
        self.require_operator(caller, "resume a workflow", None)
            .await?;
        let verdict = &Verdict {
            verb: Verb::Resume,
            ..verdict
        };
        verdict.check(&self.config())?;
        let stop = self.store().stop(workflow).await?;
        if let Some(stop) = &stop {
            let mut step = self.step();
            step.commit.delete_stop(stop);
            step.record(
                self.workflow_entry("workflow.resumed", caller, workflow, &verdict.note),
                None,
            );
            step.apply().await?;
        }
        let resumed = self.for_runs_of(workflow, |run| async move {
            let Some(id) = run.hold_id else {
                return Ok(false);
            };
            let held_by = self
                .get(caller, id)
                .await?
                .state
                .hold
                .and_then(|hold| hold.stop_id);
            // A stop made while this walk is under way wins.
            if held_by.is_none() || self.store().stop(workflow).await?.is_some() {
                return Ok(false);
            }
            match self.decide(caller, id, verdict).await {
                Err(Error::Refused(refusal)) if refusal.code == Code::NotPending => Ok(false),
                resumed => resumed.map(|_| true),
            }
        });
        match resumed.await? {
            0 if stop.is_none() => {
                Err(Refusal::new(Code::NotPaused, "this workflow is not on hold").into())
            }
            resumed => Ok(resumed),
        }
    }

    pub async fn held_workflows(&self, caller: &Caller) -> Result<Vec<Stop>> {
        if caller.agent().is_some() {
            return Err(Refusal::not_allowed("an agent key cannot list held workflows").into());
        }
        let (config, mut stops) = (self.config(), self.store().stops().await?);
        stops
            .iter_mut()
            .flat_map(|stop| &mut stop.note)
            .for_each(|note| config.masking.apply(note));
        stops.sort_by_key(|stop| stop.id);
        Ok(stops)
    }

    fn workflow_entry(
        &self,
        event: &str,
        caller: &Caller,
        workflow: &str,
        note: &Option<String>,
    ) -> Entry {
        Entry {
            workflow: Some(workflow.into()),
            note: note.clone(),
            ..caller.entry(event, self.now())
        }
    }

    /// Counts the runs for which `act` gives true.
    async fn for_runs_of<F>(&self, workflow: &str, act: impl Fn(Run) -> F) -> Result<usize>
    where
        F: Future<Output = Result<bool>>,
    {
        let (mut cursor, mut count) = (0, 0);
        loop {
            let (next, mut runs) = self.store().scan_runs(cursor).await?;
            runs.retain(|run| run.workflow.as_deref() == Some(workflow));
            let acts: Vec<F> = runs.into_iter().map(&act).collect();
            let acted: Vec<bool> = stream::iter(acts)
                .buffer_unordered(AT_ONCE)
                .try_collect()
                .await?;
            count += acted.into_iter().filter(|acted| *acted).count();
            cursor = next;
            if cursor == 0 {
                return Ok(count);
            }
        }
    }
}
