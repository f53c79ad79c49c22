//! An operator's hold on a run: asking for it, and what its end means for the run.

use std::sync::Arc;

use ulid::Ulid;

use super::{Attempts, Error, Gate, Result, runs::Loaded, step::Step};
use crate::{
    base::{text::shortened, time::Span},
    pause::{
        Caller, Change, Code, Hold, Opening, Pause, Reason, Refusal, Request, Run, RunName,
        RunState, Status, Verb, Verdict,
    },
    policy::{self, Facts},
};

pub struct Held {
    pub pause: Pause,
    pub already_paused: bool,
}

impl Gate {
    /// `None` if the run had changed since it was read.
    pub(super) async fn open_hold(
        &self,
        mut loaded: Loaded,
        caller: &Caller,
        note: Option<String>,
        timeout: Option<Span>,
        stop_id: Option<Ulid>,
    ) -> Result<Option<Pause>> {
        let (now, mut step) = (self.now(), self.step());
        let (config, run) = (step.config.clone(), &mut loaded.run);
        let request = Request {
            run_id: run.name.id.clone(),
            summary: format!("Run {} is on hold", shortened(&run.name.id, 200)),
            workflow: run.workflow.clone(),
            detail: note.clone(),
            reason: Reason::AwaitInput,
            timeout,
            ..Request::default()
        };
        // A route only gives a hold its card, so a condition that fails must not stop the hold.
        let facts = Facts {
            is_hold: true,
            ..request.facts(&run.name.key)
        };
        let opening = Opening {
            id: self.new_id(now),
            key: &run.name.key,
            route: policy::choose(&config.routes, &facts, now).ok().flatten(),
            hold: Some(Hold {
                by: caller.actor.clone(),
                reached: false,
                stop_id,
            }),
            idempotency: None,
            traceparent: None,
        };
        let mut change = Change::open(Arc::new(request), opening, caller, now);
        (run.state, run.hold_id) = (RunState::Pausing, Some(change.pause.id()));
        change
            .entries
            .push_mut(run.entry("run.pausing", caller, now))
            .note(note.as_deref());
        let pause = step.pause(None, change, None);
        loaded.stage(&mut step);
        Ok(step.apply().await?.is_none().then_some(pause))
    }

    /// Asks a run, as [`Self::find_run`] gave it, to stop at its next boundary.
    pub async fn hold_run(
        &self,
        caller: &Caller,
        run: &Run,
        note: Option<String>,
        timeout: Option<Span>,
    ) -> Result<Held> {
        self.require_operator(caller, "hold a run", Some(run))
            .await?;
        self.check_note(note.as_deref())?;
        if timeout.is_some_and(|timeout| timeout.0.is_zero()) {
            return Err(Refusal::invalid("timeout", "it must be longer than zero").into());
        }
        let mut attempts = Attempts::default();
        loop {
            attempts.next().await?;
            let loaded = self.load_run(&run.name, None).await?;
            loaded.run.check_live()?;
            if let Some(id) = loaded.run.hold_id {
                return Ok(Held {
                    pause: self.get(caller, id).await?,
                    already_paused: true,
                });
            }
            if let Some(pause) = self
                .open_hold(loaded, caller, note.clone(), timeout, None)
                .await?
            {
                return Ok(Held {
                    pause,
                    already_paused: false,
                });
            }
        }
    }

    /// Adds to the step that resolves a hold what that means for its run.
    pub(super) async fn end_hold(&self, step: &mut Step<'_>, change: &mut Change) -> Result<()> {
        let state = &mut change.pause.state;
        let mut loaded = self.load_run(&state.run, None).await?;
        let Some(decision) = state
            .decision
            .as_mut()
            .filter(|_| loaded.run.hold_id == Some(state.id))
        else {
            return Ok(());
        };
        let surface = change
            .entries
            .last()
            .map_or(Caller::system().surface, |entry| entry.surface);
        let caller = Caller {
            actor: decision.by.clone(),
            role: None,
            surface,
        };
        let (mut entry, job) = if state.status == Status::Resumed {
            let injected = self
                .store()
                .messages(&state.run, &loaded.run.injected)
                .await?;
            decision
                .context
                .splice(..0, injected.into_iter().map(|message| message.content));
            loaded
                .run
                .resume(&caller, loaded.stop.as_deref(), change.now)
        } else {
            let (entry, job) = loaded.run.end(RunState::Cancelled, &caller, change.now);
            (entry, Some(job))
        };
        entry.note(decision.note.as_deref());
        change.entries.push(entry);
        change.jobs.extend(job.map(|job| (job, change.now)));
        loaded.stage(step);
        Ok(())
    }

    /// Does at once what the hold's end has queued, so that the caller sees its effect.
    pub(super) async fn follow_up_hold(&self, hold: &Pause) {
        let run = &hold.state.run;
        let done = match hold.state.status {
            Status::Resumed => Box::pin(self.release_messages(run)).await,
            _ => self.close_pauses_boxed(run).await,
        };
        if let Err(error) = done {
            tracing::warn!(pause_id = %hold.id(), %error, "leaving the end of a hold to the queue");
        }
    }

    /// Closing a pause is deciding it, and deciding a hold closes pauses: the type must be named.
    fn close_pauses_boxed<'a>(
        &'a self,
        run: &'a RunName,
    ) -> futures::future::BoxFuture<'a, Result<()>> {
        Box::pin(self.close_pauses_of(run))
    }

    /// Lifts the run's hold, never a gate. The verdict's verb is ignored.
    pub async fn resume_run(
        &self,
        caller: &Caller,
        run: &Run,
        verdict: Verdict,
    ) -> Result<(Run, Pause)> {
        self.require_operator(caller, "resume a run", Some(run))
            .await?;
        run.check_live()?;
        let not_paused = || Refusal::new(Code::NotPaused, "this run is not on hold").into();
        let id = run.hold_id.ok_or_else(not_paused)?;
        let pause = match self
            .decide(
                caller,
                id,
                &Verdict {
                    verb: Verb::Resume,
                    ..verdict
                },
            )
            .await
        {
            Err(Error::Refused(refusal)) if refusal.code == Code::NotPending => {
                return Err(not_paused());
            }
            resumed => resumed?,
        };
        Ok((self.load_run(&run.name, None).await?.run, pause))
    }
}
