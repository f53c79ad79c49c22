//! Decides what becomes of each tool call, whichever transport it came by.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pausegate_wire::{
    Ack, Action, Outcome, PauseView, Request, Status, crypto::sha256_hex, json::Raw,
};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use ulid::Ulid;

use super::{
    hints::Hints,
    message::{Call, Fields, canonical, fields, text},
};
use crate::{
    client::{Agent, Claim, ClientError, Verdict},
    gating,
    terminal::remark,
};

/// How long a decision, or a question of the server's, waits for the call to come again.
const KEPT_FOR: Duration = Duration::from_secs(15 * 60);
/// Each one keeps a connection to the service open.
const MOST_WAITING: usize = 200;
/// How long past the hold the service may take to answer.
const GRACE: Duration = Duration::from_secs(5);

/// What the transport knows of a call.
#[derive(Default)]
pub struct Context {
    /// A retry finds only the cards of its own session.
    pub session: String,
    /// Headers repeat some of the arguments, so those cannot be edited.
    pub has_mirrored_args: bool,
    /// Whether a client that drops the call may still mean to repeat it.
    pub survives_drop: AtomicBool,
}

pub enum Disposition {
    Forward(Raw, Running),
    Reply(String),
}

/// An approved call that the server has not finished.
pub struct Running {
    key: String,
    claim: Box<Claim>,
}

/// A request whose call was answered "pending".
struct Waiting {
    key: String,
    pause: PauseView,
    _watch: AbortOnDropHandle<()>,
}

/// An approved call to which the server answered `input_required`.
struct Interrupted {
    running: Running,
    state: Option<String>,
    at: Instant,
}

pub struct Gatekeeper {
    agent: Agent,
    template: Request,
    server: String,
    hold: Duration,
    pub hints: Hints,
    waiting: Mutex<HashMap<Ulid, Waiting>>,
    interrupted: Mutex<Vec<Interrupted>>,
    /// Withdrawals and reports, which the exit waits for.
    background: TaskTracker,
}

/// A request that one call is waiting on. If the call is dropped, the request is kept for a
/// retry or withdrawn.
struct Held<'d> {
    gatekeeper: &'d Arc<Gatekeeper>,
    key: &'d str,
    pause: Option<PauseView>,
    is_wanted_again: &'d AtomicBool,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        match self.pause.take() {
            Some(pause) if self.is_wanted_again.load(Ordering::Relaxed) => {
                self.gatekeeper.keep(self.key, pause)
            }
            Some(pause) => self
                .gatekeeper
                .withdraw(pause.id, "the client gave up the call"),
            None => {}
        }
    }
}

impl Gatekeeper {
    pub fn new(agent: Agent, template: Request, server: String, hold: Duration) -> Arc<Self> {
        Arc::new(Self {
            agent,
            template,
            server,
            hold,
            hints: Hints::default(),
            waiting: Mutex::default(),
            interrupted: Mutex::default(),
            background: TaskTracker::new(),
        })
    }

    /// Drop the future to give the call up.
    pub async fn decide(self: &Arc<Self>, call: &Call, context: &Context) -> Disposition {
        let key = sha256_hex(Raw::of(&(&context.session, &call.tool, canonical(&call.args))).get());
        let verdict = match self.take_interrupted(&key, call) {
            Some(running) => match timeout(GRACE, self.agent.may_go_on(&running.claim.pause)).await
            {
                Ok(Ok(false)) => {
                    let why = "an operator has held or stopped this run";
                    self.report(running, Outcome::Skipped, Some(why));
                    let why = format!("The call did not go on, since {why}. Tell the user.");
                    return Disposition::Reply(call.not_run(&why));
                }
                Ok(Ok(true)) => Some(Ok(Verdict::GoAhead(running.claim))),
                Ok(Err(error)) => Some(Err(error)),
                Err(_) => None,
            },
            None => match self.take_waiting(&key) {
                None if self.waiting.lock().len() >= MOST_WAITING => {
                    let why = format!(
                        "{MOST_WAITING} calls are pending already, so this one did not run."
                    );
                    return Disposition::Reply(call.not_run(&why));
                }
                earlier => self.ask(earlier, &key, call, context).await,
            },
        };
        let why = match verdict {
            Some(Ok(Verdict::GoAhead(claim))) => {
                let edit = claim
                    .pause
                    .decision
                    .as_ref()
                    .and_then(|it| it.args.as_ref());
                return Disposition::Forward(call.to_forward(edit), Running { key, claim });
            }
            Some(Ok(Verdict::Refused(pause))) => gating::refusal(&pause),
            Some(Ok(Verdict::Stopped)) => gating::STOPPED.into(),
            Some(Ok(Verdict::RunCancelled)) => gating::RUN_CANCELLED.into(),
            Some(Ok(Verdict::Undecided(pause))) => format!(
                "Pending: {}, and the call has not run. Call again with exactly the same arguments \
                 to go on waiting for the same request.",
                match pause.status {
                    Status::Pending => "a person has been asked and has not decided yet",
                    _ => "an operator has put this run on hold",
                }
            ),
            Some(Err(error)) => {
                format!("No approval could be had, so the call did not run: {error}")
            }
            None => "The service did not answer in time, so the call did not run.".into(),
        };
        Disposition::Reply(call.not_run(&why))
    }

    /// Waits on the `earlier` request for this call, or on a new one. `None` if the service hangs.
    async fn ask(
        self: &Arc<Self>,
        earlier: Option<PauseView>,
        key: &str,
        call: &Call,
        context: &Context,
    ) -> Option<Result<Verdict, ClientError>> {
        let end = Instant::now() + self.hold;
        let pause = match earlier {
            Some(pause) => pause,
            None => {
                let request = self.request(call, context);
                match timeout_at(end + GRACE, self.agent.create(&request))
                    .await
                    .ok()?
                {
                    Ok(pause) => pause,
                    Err(error) => return Some(Err(error)),
                }
            }
        };
        // A claim that came with the answer is good for this try only, since a stop may follow it.
        let kept = PauseView {
            claim: None,
            ..pause.clone()
        };
        let mut held = Held {
            gatekeeper: self,
            key,
            pause: Some(kept.clone()),
            is_wanted_again: &context.survives_drop,
        };
        let waiting = self.agent.wait(pause, Some(end), |_| {});
        let verdict = timeout_at(end + GRACE, waiting).await.ok();
        held.pause = None;
        match &verdict {
            Some(Err(error)) if !error.is_passing() => {
                self.withdraw(kept.id, "the MCP proxy could not wait for it")
            }
            None | Some(Err(_) | Ok(Verdict::Undecided(_))) => self.keep(key, kept),
            Some(Ok(_)) => {}
        }
        verdict
    }

    fn request(&self, call: &Call, context: &Context) -> Request {
        let mut request = self.template.clone();
        request.labels.extend(self.hints.labels(&call.tool));
        Request {
            summary: format!("Call {} on the MCP server {}", call.tool, self.server),
            action: Some(Action {
                tool: call.tool.clone(),
                args: call.args.clone(),
            }),
            editable: !context.has_mirrored_args,
            ..request
        }
    }

    /// Each request is waited on by one call at a time, so one approval lets one call through.
    fn take_waiting(&self, key: &str) -> Option<PauseView> {
        let mut waiting = self.waiting.lock();
        let oldest = waiting
            .values()
            .filter(|it| it.key == key)
            .map(|it| it.pause.id)
            .min()?;
        Some(waiting.remove(&oldest)?.pause)
    }

    fn keep(self: &Arc<Self>, key: &str, pause: PauseView) {
        let (gatekeeper, id) = (self.clone(), pause.id);
        let mut waiting = self.waiting.lock();
        let watch = tokio::spawn(async move {
            gatekeeper.agent.keep_alive(id, KEPT_FOR).await;
            sleep(KEPT_FOR).await;
            if gatekeeper.waiting.lock().remove(&id).is_some() {
                gatekeeper.withdraw(id, "the client did not call again");
            }
        });
        let (key, _watch) = (key.into(), AbortOnDropHandle::new(watch));
        waiting.insert(id, Waiting { key, pause, _watch });
    }

    fn withdraw(&self, id: Ulid, why: &'static str) {
        let agent = self.agent.clone();
        self.background
            .spawn(async move { agent.withdraw(id, Some(why)).await });
    }

    /// Only the state that the server gave out for this very call lets it through, and only once.
    fn take_interrupted(&self, key: &str, call: &Call) -> Option<Running> {
        let state = call.resumes.as_ref()?;
        let mut all = self.interrupted.lock();
        let is_it = |it: &Interrupted| {
            it.running.key == key && it.state == *state && it.at.elapsed() < KEPT_FOR
        };
        let place = all.iter().position(is_it)?;
        Some(all.swap_remove(place).running)
    }

    /// Takes in the server's response to an approved call.
    pub fn finish(&self, running: Running, response: &Fields) {
        let result = fields(response.get("result"));
        let kind = text(result.get("resultType"));
        if kind.as_deref() == Some("input_required") {
            let (state, at) = (text(result.get("requestState")), Instant::now());
            let mut all = self.interrupted.lock();
            all.retain(|it| it.at.elapsed() < KEPT_FOR);
            return all.push(Interrupted { running, state, at });
        }
        // A task has only begun, so its handle says nothing of how it ends.
        if kind.as_deref() == Some("task") || result.contains_key("task") {
            return;
        }
        let has_failed = response.contains_key("error")
            || result.get("isError").is_some_and(|it| it.get() == "true");
        self.report(
            running,
            if has_failed {
                Outcome::Failed
            } else {
                Outcome::Ran
            },
            None,
        );
    }

    pub fn report(&self, running: Running, outcome: Outcome, message: Option<&str>) {
        let (agent, message) = (self.agent.clone(), message.map(String::from));
        let ack = Ack {
            outcome: Some(outcome),
            message,
        };
        self.background.spawn(async move {
            if let Err(error) = agent.ack(&running.claim.token, &ack).await {
                remark(format!("an outcome was not recorded: {error}"));
            }
        });
    }

    /// Closes the cards of the calls that were answered "pending".
    pub fn withdraw_all(&self) {
        let waiting = std::mem::take(&mut *self.waiting.lock());
        for id in waiting.into_keys() {
            self.withdraw(id, "the MCP proxy has ended");
        }
    }

    /// Closes the cards that are still open, sends the last reports, and ends a run that we made up.
    pub async fn close(&self, patience: Duration, is_own_run: bool) {
        self.withdraw_all();
        self.background.close();
        let _ = timeout(patience, async {
            self.background.wait().await;
            if is_own_run {
                self.agent.finish_run(&self.template.run_id, false).await;
            }
        })
        .await;
    }
}
