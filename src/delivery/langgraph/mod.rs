//! Resumes a thread on a LangGraph Agent Server.
//!
//! The server accepts any resume: a stale one is a success, and opens whatever breakpoint the thread
//! is at. So nothing is sent until the thread is seen to wait on the very question that was decided.

mod answer;
mod cards;
mod server;

use std::{collections::BTreeMap, time::Duration};

use pausegate_wire::{backoff, json::Raw};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::server::{Run, Settings, State, Thread};
use super::{Failure, http};
use crate::{
    config::Target,
    gate::{self, Claim, Gate},
    pause::{Ack, Outcome, PauseView, Status},
};

/// The key in a run's metadata by which a later attempt knows that this one got through.
const MARK: &str = "pausegate_pause_id";
const RUNS_SEARCHED: u32 = 100;
/// With the default `timeout`, a run is followed for about five hours.
const MOST_LOOKS: u32 = 500;

/// The pause's checkpoint.
#[derive(Deserialize)]
#[serde(untagged)]
enum Question {
    Interrupt {
        interrupt_id: String,
        value: Value,
        #[serde(default)]
        send_refusals: bool,
    },
    Breakpoint {
        checkpoint_id: String,
    },
}

impl Question {
    fn is_open_in(&self, state: &State) -> bool {
        match self {
            Self::Breakpoint { checkpoint_id } => state.checkpoint_id() == Some(checkpoint_id),
            Self::Interrupt { interrupt_id, .. } => (state.open_tasks())
                .flat_map(|task| &task.interrupts)
                .any(|interrupt| interrupt.id.as_ref() == Some(interrupt_id)),
        }
    }
}

enum Step {
    /// With no command, the graph goes on from a breakpoint.
    Resume(Option<Command>),
    SendNothing(&'static str),
}

#[derive(Serialize)]
struct Command {
    /// Always by id: a bare value answers whichever interrupt happens to be next.
    resume: BTreeMap<String, Raw>,
}

#[derive(Serialize)]
struct NewRun<'a> {
    assistant_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    command: Option<Command>,
    multitask_strategy: &'static str,
    metadata: Value,
    #[serde(flatten)]
    settings: &'a Settings,
}

const MOVED_ON: Step =
    Step::SendNothing("the thread no longer waits on this question, so nothing was sent");
const LEFT_STOPPED: Step =
    Step::SendNothing("resuming would run the step that was refused, so the thread stays stopped");

const NO_PERSON: &str = "the agent resumed this itself, and the interrupt needs a person's decision: ask with \
    await_input or approval_required, or set allow_unattended on the target";
const NO_PERSON_REFUSED: Step = Step::SendNothing(
    "no person decided this, and the interrupt would take any answer for one, so the thread stays stopped",
);

pub(super) async fn deliver(
    gate: &Gate,
    outbound: &http::Outbound,
    target: &Target,
    claim: &Claim,
) -> Result<Ack, Failure> {
    let pause = &claim.pause;
    let question: Question = serde_json::from_str(claim.checkpoint.get()).map_err(|_| {
        let hint = r#"the checkpoint must be {"interrupt_id", "value"}, or {"checkpoint_id"}"#;
        Failure::Final(hint.into())
    })?;
    let thread = Thread {
        outbound,
        target,
        pause,
    };
    let status = thread.status().await?;
    let searched = if claim.attempt > 1 { RUNS_SEARCHED } else { 1 };
    let (runs, id) = (thread.runs(searched).await?, pause.id.to_string());
    if let Some(ours) = runs.iter().find(|run| run.metadata[MARK] == *id) {
        return follow(gate, claim, &question, &thread, ours).await;
    }
    if status == "busy" {
        return Err("the thread is busy".to_owned().into());
    }
    let state = thread.state().await?;
    let step = next_step(pause, target, &question, &state, status == "error");
    let command = match step.map_err(Failure::Final)? {
        Step::Resume(command) => command,
        Step::SendNothing(why) => return Ok(ack(Some(Outcome::Skipped), why.into())),
    };
    let last = runs.first();
    let assistant_id = (target.assistant_id.as_ref())
        .or(last.map(|run| &run.assistant_id))
        .ok_or_else(|| Failure::Final("the thread lists no run: set `assistant_id`".into()))?;
    let no_settings = Settings::default();
    let run = NewRun {
        assistant_id,
        command,
        multitask_strategy: "reject",
        metadata: json!({MARK: id}),
        settings: last.map_or(&no_settings, |run| &run.kwargs),
    };
    let run = thread.start(&run).await?;
    follow(gate, claim, &question, &thread, &run).await
}

fn next_step(
    pause: &PauseView,
    target: &Target,
    question: &Question,
    state: &State,
    has_failed: bool,
) -> Result<Step, String> {
    let Some(at) = state.checkpoint_id() else {
        return Err("the thread has lost its state, and would start again from the top".into());
    };
    let step = match question {
        Question::Breakpoint { checkpoint_id } if checkpoint_id != at => MOVED_ON,
        Question::Breakpoint { .. } => at_breakpoint(pause, state)?,
        Question::Interrupt {
            interrupt_id,
            value,
            send_refusals,
        } => {
            let mut waiting = state.open_tasks().flat_map(|task| &task.interrupts);
            let Some(interrupt) = waiting.find(|it| it.id.as_ref() == Some(interrupt_id)) else {
                return Ok(MOVED_ON);
            };
            if interrupt.value != *value {
                return Err("the interrupt's value is not the checkpoint's `value`".into());
            }
            if !target.allow_unattended && answer::needs_person(pause, interrupt)? {
                return match pause.proceed {
                    true => Err(NO_PERSON.into()),
                    false => Ok(NO_PERSON_REFUSED),
                };
            }
            let Some(answer) = answer::answer(pause, interrupt, *send_refusals)? else {
                return Ok(LEFT_STOPPED);
            };
            if let Some(node) = state.statically_gated().filter(|_| !has_failed) {
                return Err(format!(
                    "an answer would also open the breakpoint before {node:?}: settle that, then redeliver"
                ));
            }
            let resume = [(interrupt_id.clone(), answer)].into();
            Step::Resume(Some(Command { resume }))
        }
    };
    // A node that failed after an answer keeps that answer, and would run on it and not on ours.
    let has_failed = has_failed || state.tasks.iter().any(|task| task.error.is_some());
    if has_failed && matches!(step, Step::Resume(_)) {
        return Err("the thread's last run failed, so it may hold an earlier answer".into());
    }
    Ok(step)
}

/// At a breakpoint every input runs the node, so only an approval sends one.
fn at_breakpoint(pause: &PauseView, state: &State) -> Result<Step, String> {
    let is_edited = (pause.decision.as_ref()).is_some_and(|decision| decision.args.is_some());
    let is_inside = |subgraph: &State| subgraph.checkpoint_id().is_some();
    if state.statically_gated().is_none() {
        Ok(MOVED_ON)
    } else if pause.status != Status::Approved {
        Ok(LEFT_STOPPED)
    } else if is_edited {
        Err("a breakpoint has no way to take edited arguments".into())
    } else if (state.tasks.iter().flat_map(|task| &task.state)).any(is_inside) {
        Err("breakpoints inside a subgraph share one checkpoint_id: use interrupt() there".into())
    } else {
        Ok(Step::Resume(None))
    }
}

/// Follows the resumed run after the decision is delivered, to report the outcome to the approver
/// and to post cards for the thread's next stops.
async fn follow(
    gate: &Gate,
    claim: &Claim,
    question: &Question,
    thread: &Thread<'_>,
    run: &Run,
) -> Result<Ack, Failure> {
    let ending = async {
        let (mut status, mut looks) = (run.status.clone(), 0);
        while matches!(status.as_str(), "pending" | "running") {
            let (first, longest) = (Duration::from_millis(100), Duration::from_secs(2));
            tokio::time::sleep(backoff::exponential(looks, first, longest)).await;
            (status, looks) = (thread.run(&run.run_id).await?.status, looks + 1);
        }
        Ok::<_, Failure>(status)
    };
    let took = |how: &str| format!("run {} took the decision and {how}", run.run_id);
    let status = match tokio::time::timeout(thread.target.timeout.0, ending).await {
        Ok(status) => status?,
        Err(_) if claim.attempt < MOST_LOOKS => return Err(Failure::UnderWay),
        Err(_) => return Ok(ack(None, took("is under way"))),
    };
    let refused = (!thread.pause.proceed).then_some(Outcome::Skipped);
    if matches!(status.as_str(), "error" | "timeout") {
        // Past the step that was asked about, the action may well have run.
        let is_own = thread.pause.proceed && question.is_open_in(&thread.state().await?);
        return Ok(match is_own && status == "error" {
            true => ack(Some(Outcome::Failed), took("failed")),
            false => ack(refused, took("did not finish")),
        });
    }
    match thread.status().await?.as_str() {
        "idle" if status == "success" => {
            return Ok(ack(refused.or(Some(Outcome::Ran)), took("finished")));
        }
        "interrupted" => {
            let state = thread.state().await?;
            let posted = cards::post(gate, claim, &state).await;
            posted.map_err(|error| {
                let why = took(&format!("stopped again, but got no card: {error}"));
                match error {
                    gate::Error::Refused(_) => Failure::Final(why),
                    gate::Error::Store(_) => why.into(),
                }
            })?;
        }
        _ => {}
    }
    Ok(ack(refused, took("stopped again")))
}

fn ack(outcome: Option<Outcome>, message: String) -> Ack {
    let message = Some(message);
    Ack { outcome, message }
}
