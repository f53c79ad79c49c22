//! Turns changes into one commit, completing their audit entries and events on the way.

use std::sync::Arc;

use pausegate_wire::{json::Raw, time::Time};

use super::{
    Gate, Result, Topic,
    about::{self, About},
    observe, receipt,
};
use crate::{
    audit::Entry,
    config::Config,
    pause::{Change, GateJob, Job, Masking, Pause, Refusal, State, Status},
    run::{Event, Run, RunState},
    store::{Attempt, Commit, Conflict, StoreError, Stored},
};

pub(super) struct Step<'g> {
    gate: &'g Gate,
    pub config: Arc<Config>,
    pub commit: Commit<'g>,
    entries: Vec<Entry>,
    resolved: Vec<State>,
}

impl Gate {
    /// A step that changes pauses or runs. It is refused if Redis has lost a confirmed change.
    pub(super) fn step(&self) -> Step<'_> {
        let mut commit = self.store().commit();
        commit.leave_mark();
        self.step_in(commit)
    }

    /// Like [`Self::step`], for a step that adds data. A full Redis refuses it.
    pub(super) fn step_if_room(&self) -> Step<'_> {
        let mut commit = self.store().commit_if_room();
        commit.leave_mark();
        self.step_in(commit)
    }

    pub(super) fn step_in<'g>(&'g self, commit: Commit<'g>) -> Step<'g> {
        Step {
            gate: self,
            config: self.config(),
            commit,
            entries: Vec::new(),
            resolved: Vec::new(),
        }
    }

    /// Audits something that changes no pause and no run.
    pub async fn record(&self, entry: Entry) -> Result<()> {
        let mut step = self.step_in(self.store().commit());
        step.record(entry, None);
        Ok(step.apply().await?.or_fail()?)
    }
}

impl Step<'_> {
    pub fn pause(
        &mut self,
        before: Option<&Stored<Pause>>,
        change: Change,
        checkpoint: Option<&Raw>,
    ) -> Pause {
        let Change {
            mut pause,
            entries,
            mut jobs,
            now,
        } = change;
        let (config, keyring) = (self.config.clone(), self.gate.keyring());
        let masker = &config.masking;
        let was_pending = before.is_none_or(|before| before.state.is_pending());
        let masking = was_pending.then(|| pause.remember_masks(masker));
        let is_new_claim =
            before.is_some_and(|it| it.state.handback.attempts < pause.state.handback.attempts);
        // A replica may not have heard yet that a login has ended, so Redis has the last word.
        let is_go_ahead = pause.state.status.proceeds() && (was_pending || is_new_claim);
        if let Some(login) = pause
            .state
            .login
            .filter(|_| before.is_none() || is_go_ahead)
        {
            self.commit.expect_login(login);
        }
        if pause.state.status == Status::Approved && (was_pending || is_new_claim) {
            receipt::attach(&mut pause, keyring, config.retention, now);
        }
        let retire = Job::Gate(GateJob::Retire { pause: pause.id() });
        if let Some(masking) = masking.as_ref().filter(|_| !pause.state.is_pending()) {
            pause.state.heading = Some(about::heading(&pause, masking, masker, keyring).into());
            if let Some(denial) = pause.denial(masker) {
                (self.commit).put_denial(&pause.state.run.key, &pause.request, &denial);
            }
            if !pause.state.is_finished() {
                jobs.push((retire, now + config.retention.0));
            }
            if self.gate.handback().may_hold_runs()
                && pause.state.hold.is_none()
                && pause.state.queued_from().is_some()
            {
                jobs.push((Job::Gate(GateJob::ParkOffer { pause: pause.id() }), now));
            }
            self.resolved.push(pause.state.clone());
        } else if pause.state.is_finished() && before.is_some_and(|it| !it.state.is_finished()) {
            // The index of finished pauses takes over.
            self.commit.unschedule(&retire);
        } else if !pause.state.is_finished() && before.is_some_and(|it| it.state.is_finished()) {
            jobs.push((retire, now + config.retention.0));
        }
        match before {
            Some(before) if before.state == pause.state => {}
            Some(before) if pause.state.is_spent() => self.commit.delete_pause(before),
            _ => self.commit.put_pause(before, &pause, checkpoint),
        }
        self.tell_of(&pause, masking, entries, jobs);
        pause
    }

    /// Stores the entries and the jobs of a change, but not the pause.
    pub fn tell_of(
        &mut self,
        pause: &Pause,
        masking: Option<Masking<'_>>,
        entries: Vec<Entry>,
        jobs: Vec<(Job, Time)>,
    ) {
        let config = self.config.clone();
        if entries.is_empty() && jobs.is_empty() {
            return;
        }
        let about = About::new(pause, masking, &config.masking, self.gate.keyring());
        for entry in entries {
            self.record_about(entry, Some(&about));
        }
        for (mut job, due) in jobs {
            if let Some(message) = job.agent_text_mut() {
                *message = about.masking().text(message);
            }
            self.commit.enqueue_for(&pause.state.run.key, &job, due);
        }
    }

    pub fn run(&mut self, before: Option<&Stored<Run>>, mut run: Run) -> Run {
        run.updated_at = self.gate.now();
        self.commit.put_run(before, &run);
        let old_grants = before.iter().flat_map(|before| &before.grants);
        for ended in old_grants.filter(|old| !run.grants.contains(old)) {
            self.commit.enqueue(
                &Job::Gate(GateJob::CheckGrant { pause: ended.pause }),
                run.updated_at,
            );
        }
        if run.state == RunState::Cancelled && before.is_some_and(|before| before.held_messages > 0)
        {
            self.commit.remove_all_messages(&run.name);
        }
        run
    }

    pub fn record(&mut self, entry: Entry, pause: Option<&Pause>) {
        match pause {
            Some(pause) => self.tell_of(pause, None, vec![entry], Vec::new()),
            None => self.record_about(entry, None),
        }
    }

    fn record_about(&mut self, mut entry: Entry, about: Option<&About<'_>>) {
        let config = self.config.clone();
        let masker = &config.masking;
        let route = entry
            .route
            .as_deref()
            .and_then(|name| self.config.route(name));
        entry.policy_hash = route.map(|route| route.hash.clone());
        for text in [&mut entry.note, &mut entry.why].into_iter().flatten() {
            match about {
                Some(about) => *text = about.masking().text(text),
                None => masker.apply(text),
            }
        }
        if let Some(about) = about {
            about.describe(&mut entry);
        }
        let state = about.map(|about| &about.pause.state);
        // Nobody waits for anything of a brief call that was acked as it was made.
        let is_quiet = state.is_some_and(|it| it.is_brief && it.handback.was_acked_at_once);
        if let Some(event) = Event::of(&entry, state).filter(|_| !is_quiet) {
            self.emit(&event);
        }
        // These are masked only after the event is made, since the event needs the real run id.
        [&mut entry.run_id, &mut entry.workflow]
            .into_iter()
            .flatten()
            .for_each(|text| match about {
                Some(about) => *text = about.name(text),
                None => masker.apply(text),
            });
        self.gate.people().name_people(&mut entry);
        self.commit.audit(&entry);
        self.entries.push(entry);
    }

    pub fn emit(&mut self, event: &Event) {
        self.commit.emit(event);
        Topic::touched_by(event)
            .iter()
            .for_each(|topic| self.commit.signal(topic));
    }

    /// Makes the commit fail if the writes added so far would take the key past its budget.
    pub fn limit_usage(&mut self, key: &str) {
        self.commit.limit_usage(key, self.config.limits.stored);
    }

    pub async fn apply(self) -> Result<Attempt> {
        let applied = self.commit.apply().await;
        match applied {
            Ok(Attempt::Done(())) => {
                self.entries.iter().for_each(observe::entry);
                self.resolved.iter().for_each(observe::resolution);
            }
            Ok(Attempt::Conflict(Conflict::RolledBack)) => {
                self.gate.storage().check_for_rollback().await?
            }
            Ok(Attempt::Conflict(Conflict::LoginEnded)) => return Err(Refusal::key_ended().into()),
            Ok(Attempt::Conflict(Conflict::OverBudget)) => {
                let budget = self.config.limits.stored;
                let what = format!(
                    "this key would have more than its budget of {budget} bytes: claim and ack its decided pauses, wait for its pending ones and its messages to end"
                );
                return Err(Refusal::over_limit("stored", what).into());
            }
            Ok(Attempt::Conflict(Conflict::OverShare)) => {
                let why = "this key's open work and the Idempotency-Keys of its finished pauses would take over half of Redis's maxmemory: claim and ack its decided pauses, wait for its pending ones and its messages to end, shorten retention, or raise maxmemory";
                return Err(Refusal::no_room(why).into());
            }
            Ok(Attempt::Conflict(Conflict::NoRoom)) => {
                let why = "all keys together have taken their share of Redis's maxmemory: wait for some of their open work to end, shorten retention if Idempotency-Keys take it, or raise maxmemory";
                return Err(Refusal::no_room(why).into());
            }
            Err(StoreError::Full) if Box::pin(self.gate.storage().make_room_at_once()).await => {
                return Ok(Attempt::STALE);
            }
            Err(StoreError::Unavailable(_) | StoreError::Refused(_) | StoreError::Unfit(_)) => {
                self.entries.iter().for_each(observe::unconfirmed);
            }
            _ => {}
        }
        Ok(applied?)
    }
}
