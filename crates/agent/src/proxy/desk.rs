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
use pausegate_wire::{Action, Outcome, PauseView, Request, Status, crypto::sha256_hex, json::Raw};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use ulid::Ulid;

use super::{
    hints::Hints,
    message::{Call, Fields, canonical, fields, text},
};
use crate::client::{Agent, Claim, ClientError, Delay, Permit};

/// How long a decision, or a question of the server's, waits for the call to come again.
const KEPT_FOR: Duration = Duration::from_secs(15 * 60);
/// Each one keeps a connection to the service open.
const MOST_WAITING: usize = 200;
/// How long past the hold the service may take to answer.
const GRACE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_secs(30);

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

pub enum Ruling {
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

pub struct Desk {
    agent: Agent,
    template: Request,
    server: String,
    hold: Duration,
    pub hints: Hints,
    waiting: Mutex<HashMap<Ulid, Waiting>>,
    interrupted: Mutex<Vec<Interrupted>>,
    /// Withdrawals and reports, which the exit waits for.
    errands: TaskTracker,
}

/// A request that one call is waiting on. If that call is dropped, its card is dealt with.
struct Held<'d> {
    desk: &'d Arc<Desk>,
    key: &'d str,
    pause: Option<PauseView>,
    is_wanted_again: &'d AtomicBool,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        match self.pause.take() {
            Some(pause) if self.is_wanted_again.load(Ordering::Relaxed) => {
                self.desk.keep(self.key, pause)
            }
            Some(pause) => self.desk.withdraw(pause.id, "the client gave up the call"),
            None => {}
        }
    }
}

impl Desk {
    pub fn new(agent: Agent, template: Request, server: String, hold: Duration) -> Arc<Self> {
        Arc::new(Self {
            agent,
            template,
            server,
            hold,
            hints: Hints::default(),
            waiting: Mutex::default(),
            interrupted: Mutex::default(),
            errands: TaskTracker::new(),
        })
    }

    /// Drop the future to give the call up.
    pub async fn rule(self: &Arc<Self>, call: &Call, context: &Context) -> Ruling {
        let key = sha256_hex(Raw::of(&(&context.session, &call.tool, canonical(&call.args))).get());
        let end = Instant::now() + self.hold;
        let permit = match self.take_interrupted(&key, call) {
            Some(interrupted) => timeout(GRACE, self.continuation(interrupted)).await.ok(),
            None => self.permit(&key, call, context, end).await,
        };
        let why = match permit {
            Some(Ok(Permit::Given(claim))) => {
                let edit = claim
                    .pause
                    .decision
                    .as_ref()
                    .and_then(|it| it.args.as_ref());
                return Ruling::Forward(call.to_forward(edit), Running { key, claim });
            }
            Some(Ok(Permit::Refused(why))) => why,
            Some(Ok(Permit::Undecided(delay))) => format!(
                "Pending: {}, and the call has not run. Call again with exactly the same arguments \
                 to go on waiting for the same request.",
                match delay {
                    Delay::NobodyDecided => "a person has been asked and has not decided yet",
                    Delay::RunHeld => "an operator has put this run on hold",
                }
            ),
            Some(Err(error)) => {
                format!("No approval could be had, so the call did not run: {error}")
            }
            None => "The service did not answer in time, so the call did not run.".into(),
        };
        Ruling::Reply(call.not_run(&why))
    }

    /// `None` if the service hangs.
    async fn permit(
        self: &Arc<Self>,
        key: &str,
        call: &Call,
        context: &Context,
        end: Instant,
    ) -> Option<Result<Permit, ClientError>> {
        let pause = match self.take_waiting(key) {
            Some(pause) => pause,
            None if self.waiting.lock().len() >= MOST_WAITING => {
                let why =
                    format!("{MOST_WAITING} calls are pending already, so this one did not run.");
                return Some(Ok(Permit::Refused(why)));
            }
            None => match timeout_at(end + GRACE, self.agent.ask(&self.request(call, context)))
                .await
                .ok()?
            {
                Ok(pause) => pause,
                Err(error) => return Some(Err(error)),
            },
        };
        // A claim that came with the answer is good for this try only, since a stop may follow it.
        let kept = PauseView {
            claim: None,
            ..pause.clone()
        };
        let mut held = Held {
            desk: self,
            key,
            pause: Some(kept.clone()),
            is_wanted_again: &context.survives_drop,
        };
        let permit = timeout_at(end + GRACE, self.agent.permit(&pause, end))
            .await
            .ok();
        held.pause = None;
        match &permit {
            Some(Ok(Permit::Given(_) | Permit::Refused(_))) => {}
            Some(Err(error)) if !error.is_passing() => {
                self.withdraw(pause.id, "the MCP proxy could not wait for it")
            }
            _ => self.keep(key, kept),
        }
        permit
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
        let (desk, id) = (self.clone(), pause.id);
        let mut waiting = self.waiting.lock();
        let watch = tokio::spawn(async move {
            // Waiting on the request is what keeps the service from withdrawing it.
            let until = Instant::now() + KEPT_FOR;
            while (desk
                .agent
                .look(id, POLL, until.max(Instant::now() + POLL))
                .await)
                .is_ok_and(|pause| pause.status == Status::Pending)
            {}
            sleep(KEPT_FOR).await;
            if desk.waiting.lock().remove(&id).is_some() {
                desk.withdraw(id, "the client did not call again");
            }
        });
        let (key, _watch) = (key.into(), AbortOnDropHandle::new(watch));
        waiting.insert(id, Waiting { key, pause, _watch });
    }

    fn withdraw(&self, id: Ulid, why: &'static str) {
        let agent = self.agent.clone();
        self.errands
            .spawn(async move { agent.withdraw(id, why).await });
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

    async fn continuation(&self, running: Running) -> Result<Permit, ClientError> {
        if self.agent.may_go_on(&running.claim.pause).await? {
            return Ok(Permit::Given(running.claim));
        }
        let why = "an operator has held or stopped this run";
        self.report(running, Outcome::Skipped, Some(why));
        Ok(Permit::Refused(format!(
            "The call did not go on, since {why}. Tell the user."
        )))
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
        self.errands.spawn(async move {
            if let Err(error) = agent.report(&running.claim.token, outcome, message).await {
                super::remark(&format!("an outcome was not recorded: {error}"));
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
        self.errands.close();
        let _ = timeout(patience, async {
            self.errands.wait().await;
            if is_own_run {
                let _ = self
                    .agent
                    .finish_run(&self.template.run_id, Instant::now())
                    .await;
            }
        })
        .await;
    }
}
