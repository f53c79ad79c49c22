//! A run's boundaries, and its end.

use pausegate_wire::json::Raw;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Runs;
use crate::{
    audit::EventName,
    gate::{Error, Result},
    pause::{
        Caller, Change, GateJob, Job, Pause, Refusal, RunName, Verb, Verdict, check_depth,
        check_length,
    },
    run::{Clearance, Ending, Run, RunState},
    store::{Attempt, Stored, retry},
};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BoundaryReport {
    pub workflow: Option<String>,
    pub step: Option<String>,
    /// Stored only if the run parks here.
    pub checkpoint: Option<Raw>,
}

pub struct Boundary {
    pub proceed: bool,
    pub state: RunState,
    pub hold: Option<Pause>,
}

impl Runs<'_> {
    /// Fails unless the caller is an operator, and audits the refusal.
    pub(in crate::gate) async fn require_operator(
        self,
        caller: &Caller,
        verb: &str,
        run: Option<&Run>,
    ) -> Result<()> {
        let refusal = match self.gate.people().is_operator(caller).await {
            Ok(true) => return Ok(()),
            Ok(false) => Refusal::not_allowed(format!("only an operator can {verb}")),
            Err(failure) => failure.into(),
        };
        let (event, now) = (EventName::DecisionRefused, self.gate.now());
        let mut entry = match run {
            Some(run) => run.entry(event, caller, now),
            None => caller.entry(event, now),
        };
        entry.detail("verb", verb).detail("code", refusal.code).why = Some(refusal.detail.clone());
        self.gate.record_refused(entry).await?;
        Err(refusal.into())
    }

    pub(in crate::gate) fn check_note(self, note: Option<&str>) -> Result<()> {
        Ok(check_length(
            "note",
            note.unwrap_or(""),
            "note",
            self.gate.config().limits.note,
        )?)
    }

    /// The agent is between two steps, and asks whether to go on.
    pub async fn boundary(
        self,
        caller: &Caller,
        run_id: &str,
        report: &BoundaryReport,
    ) -> Result<Boundary> {
        let key = caller
            .agent()
            .ok_or_else(|| Refusal::not_allowed("only an agent key reports a boundary"))?;
        let limits = &self.gate.config().limits;
        let names = [
            ("run_id", Some(run_id)),
            ("workflow", report.workflow.as_deref()),
            ("step", report.step.as_deref()),
        ];
        for (field, name) in names {
            check_length(field, name.unwrap_or(""), "name", limits.name)?;
        }
        (report.checkpoint.iter())
            .try_for_each(|checkpoint| check_depth("checkpoint", checkpoint, limits))?;

        let name = RunName::new(key, run_id);
        retry(|| self.try_boundary(caller, &name, report)).await
    }

    async fn try_boundary(
        self,
        caller: &Caller,
        name: &RunName,
        report: &BoundaryReport,
    ) -> Result<Attempt<Boundary>> {
        let workflow = report.workflow.as_deref();
        let mut loaded = self
            .load_run_holding_if_stopped(name, workflow, Run::reopen)
            .await?;
        let stay = |state, hold| {
            Ok(Attempt::Done(Boundary {
                proceed: false,
                state,
                hold,
            }))
        };
        if loaded.run.is_closed() {
            let is_cancelled = loaded.run.state == RunState::Cancelled;
            return stay(
                if is_cancelled {
                    RunState::Cancelled
                } else {
                    RunState::Finished
                },
                None,
            );
        }
        let Attempt::Done(hold) = self.hold_of(&loaded.run).await? else {
            return Ok(Attempt::STALE);
        };
        let is_parked = loaded.run.state == RunState::Paused;
        if is_parked && loaded.stored.as_deref() == Some(&loaded.run) {
            return stay(RunState::Paused, hold.map(Stored::into_inner));
        }

        let mut step = match loaded.stored {
            Some(_) => self.gate.step(),
            None => self.gate.step_if_room(),
        };
        let proceed = loaded.clearance() == Clearance::Go;
        loaded.run.step = report.step.clone().or(loaded.run.step.take());
        let hold = hold.map(|before| {
            if is_parked {
                return before.into_inner();
            }
            let mut change = Change::of(&before, self.gate.now());
            change.reach_hold();
            loaded.run.state = RunState::Paused;
            let entry = loaded.run.entry(EventName::RunPaused, caller, change.now);
            let shown = report
                .step
                .as_deref()
                .map(|name| step.config.masking.text(name));
            change.entries.push_mut(entry).detail("step", shown);
            step.pause(Some(&before), change, report.checkpoint.as_ref())
        });
        let state = loaded.stage(&mut step).state;
        if loaded.stored.is_none() {
            step.limit_usage(&name.key);
        }
        Ok(step.apply().await?.giving(Boundary {
            proceed,
            state,
            hold,
        }))
    }

    /// Ends a run, and with it its pending pauses unless it is reusable. A held run can only be
    /// cancelled, and only by an operator.
    pub async fn end_run(
        self,
        caller: &Caller,
        run: &Run,
        ending: Ending,
        note: Option<String>,
    ) -> Result<Run> {
        if !caller.owns(&run.name) {
            self.require_operator(caller, "end a run", Some(run))
                .await?;
        }
        self.check_note(note.as_deref())?;
        let ended = retry(|| self.try_end_run(caller, &run.name, ending, &note)).await?;
        self.close_pauses_of(&run.name).await?;
        Ok(ended)
    }

    async fn try_end_run(
        self,
        caller: &Caller,
        name: &RunName,
        ending: Ending,
        note: &Option<String>,
    ) -> Result<Attempt<Run>> {
        let mut loaded = self.load_run_holding_if_stopped(name, None, |_| ()).await?;
        match (ending, loaded.run.hold_id) {
            (Ending::Cancel, Some(id)) => {
                let cancel = Verdict::new(Verb::Cancel).with_note(note.clone());
                return match self.gate.pauses().decide(caller, id, &cancel).await {
                    Err(Error::Refused(refusal)) if refusal.is_too_late() => {
                        // The hold has ended, so try again. `hold_of` fails if its record is
                        // missing.
                        self.hold_of(&loaded.run).await.map(|_| Attempt::STALE)
                    }
                    Err(error) => Err(error),
                    Ok(_) => Ok(Attempt::Done(self.load_run(name, None).await?.run)),
                };
            }
            (Ending::Cancel, None) => self.check_can_be_steered(&loaded.run).await?,
            (Ending::Finish | Ending::FinishReusable, hold_id) => {
                loaded.run.check_open()?;
                if hold_id.is_some() {
                    let why = "this run is on hold: an operator must resume or cancel it";
                    return Err(Refusal::not_allowed(why).into());
                }
                // A reader may stop at `run.finished`, so no message can come after it.
                if loaded.run.held_messages > 0 {
                    self.release_messages(name).await?;
                    return Ok(Attempt::STALE);
                }
            }
        }
        if ending == Ending::FinishReusable && loaded.run.state == RunState::Finished {
            return Ok(Attempt::Done(loaded.run));
        }
        let (now, mut step) = (self.gate.now(), self.gate.step());
        let (mut entry, close) = loaded.run.end(ending, caller, now);
        entry.note(note.as_deref());
        step.record(entry, None);
        if let Some(close) = &close {
            step.commit.enqueue(close, now);
        }
        if ending == Ending::Cancel {
            step.commit.enqueue(&Job::Gate(GateJob::RestoreOffers), now);
        }
        let run = loaded.stage(&mut step);
        Ok(step.apply().await?.giving(run))
    }
}
