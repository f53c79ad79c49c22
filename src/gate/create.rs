//! Taking a request.

use std::{sync::Arc, time::Duration};

use pausegate_wire::{
    crypto::sha256_hex,
    json::Raw,
    text::shortened,
    time::{Span, Time},
};
use ulid::Ulid;

use super::{
    Gate, Result, claims, clearance::LoadedRun, grants::Cover, leases::lease_of, step::Step,
};
use crate::{
    audit::EventName,
    config::Config,
    pause::{
        Caller, Change, Code, Denial, NewClaim, Opening, Pause, Refusal, RunName, Status,
        StoredRequest, Submission,
    },
    policy::{self, Route},
    run::Run,
    store::{Attempt, Conflict, StoreError, Stored, retry},
};

/// What comes with a request besides its body.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub idempotency_key: Option<String>,
    pub traceparent: Option<String>,
}

pub struct Created {
    pub pause: Pause,
    /// False when an earlier request with the same `Idempotency-Key` made it.
    pub is_new: bool,
    pub claim: Option<NewClaim>,
}

/// A request that has passed its checks.
struct Asked<'a> {
    caller: &'a Caller,
    run: RunName,
    request: Arc<StoredRequest>,
    checkpoint: Option<Raw>,
    withdraw_after: Option<Span>,
    /// The lease of the claim that comes with an approval by a rule or a grant.
    lease: Option<Duration>,
    /// The digest of the key's name and the `Idempotency-Key`.
    idempotency: Option<String>,
    traceparent: Option<String>,
}

/// What a new pause depends on.
struct Found {
    stored: Option<Stored<Run>>,
    rollback: Option<Ulid>,
    /// With the run's stops, if a claim was asked for.
    loaded: Option<LoadedRun>,
    /// Whether `loaded` is a guess. Only a go-ahead is guarded by all of it.
    is_guess: bool,
    denial: Option<Denial>,
}

impl Gate {
    pub async fn create(
        &self,
        caller: &Caller,
        submission: Submission,
        origin: Origin,
    ) -> Result<Created> {
        let key = caller
            .agent()
            .ok_or_else(|| Refusal::not_allowed("only an agent key can create a pause"))?;
        submission.check(&self.config().limits)?;
        let asked = Asked {
            caller,
            run: RunName::new(key, &submission.request.run_id),
            request: Arc::new(submission.request),
            checkpoint: submission.checkpoint,
            withdraw_after: submission.withdraw_after,
            lease: (submission.claim.map(|terms| lease_of(terms.lease))).transpose()?,
            idempotency: (origin.idempotency_key).map(|text| sha256_hex(format!("{key}/{text}"))),
            traceparent: origin.traceparent,
        };
        let mut may_guess = true;
        retry(|| self.try_create(&asked, std::mem::take(&mut may_guess))).await
    }

    /// With `may_guess`, it takes the usual case for granted, which saves reads: the action was not
    /// denied before, a run that this replica has not met is new, and one that asks for a claim is
    /// as this replica left it. The commit's guards check these.
    async fn find_for_create(&self, asked: &Asked<'_>, may_guess: bool) -> Result<Found> {
        let Asked { run, request, .. } = asked;
        let denial = match may_guess {
            true => None,
            false => self.store().earlier_denial(&run.key, request).await?,
        };
        let (workflow, mut is_guess) = (request.workflow.as_deref(), false);
        let (stored, rollback, loaded) = if asked.lease.is_some() {
            self.wait_for_start().await?;
            let guess = may_guess.then(|| self.guess_run(run, workflow)).flatten();
            is_guess = guess.is_some();
            let loaded = match guess {
                Some(guess) => guess,
                None => Box::pin(self.load_run(run, workflow)).await?,
            };
            (loaded.stored.clone(), loaded.rollback, Some(loaded))
        } else {
            let (stored, rollback) = self.store().run_to_join(run, may_guess).await?;
            (stored, rollback, None)
        };
        Ok(Found {
            stored,
            rollback,
            loaded,
            is_guess,
            denial,
        })
    }

    async fn try_create(&self, asked: &Asked<'_>, may_guess: bool) -> Result<Attempt<Created>> {
        let (caller, name, request) = (asked.caller, &asked.run, &asked.request);
        let Found {
            stored,
            rollback,
            loaded,
            is_guess,
            denial,
        } = self.find_for_create(asked, may_guess).await?;
        let (config, now) = (self.config(), self.now());
        let mut run = (stored.as_deref().cloned()).unwrap_or_else(|| Run::new(name.clone(), now));
        run.reopen();
        run.join(request.workflow.as_deref());
        let route = route_for(&config, &name.key, request, now);
        let is_open = run.check_open().map_err(|refusal| refusal.at("run_id"));
        let route = match (route, is_open.and(run.check_workflows())) {
            (Ok(route), Ok(())) => route,
            _ if is_guess => return Ok(Attempt::STALE),
            (Err(refusal), _) | (_, Err(refusal)) => {
                return Box::pin(self.refuse_unless_repeat(asked, refusal)).await;
            }
        };

        let cover = match run.grants.is_empty() {
            true => None,
            false => Box::pin(self.find_cover(&config, route, name, request)).await?,
        };
        // A reload during its lookups may have ended the grant.
        if cover.is_some() && !Arc::ptr_eq(&config, &self.config()) {
            return Ok(Attempt::STALE);
        }

        let opening = Opening {
            grant: cover.as_ref().map(Cover::grant),
            id: self.new_id(now),
            key: &name.key,
            route: Some(route),
            hold: None,
            idempotency: asked.idempotency.clone(),
            traceparent: asked.traceparent.clone(),
            withdraw_after: asked.withdraw_after,
            rollback,
        };
        let mut change = Change::open(request.clone(), opening, caller, now);
        change.tell_of(denial);
        let is_go_ahead = change.pause.state.status == Status::Approved && request.target.is_none();
        let taken = loaded.zip(asked.lease).filter(|_| is_go_ahead);
        let (loaded, claim) = taken
            .and_then(|(mut loaded, lease)| {
                loaded.run = run.clone();
                let claim = claims::take(&mut change, &mut loaded, caller, lease).ok()?;
                Some((loaded, claim))
            })
            .unzip();
        if is_guess && claim.is_none() {
            return Ok(Attempt::STALE);
        }

        // A run that could soon be forgotten is written too, which stops that from happening
        // between this read and the commit.
        let is_stale = now.since(run.updated_at) > config.run_idle.0 / 2;
        let changes_run = (stored.as_deref()).is_some_and(|stored| *stored != run || is_stale);
        let mut step = match (claim.is_some() || cover.is_some(), changes_run) {
            (true, _) => self.step_if_room(),
            (false, true) => self.step_in(self.store().commit_if_room()),
            (false, false) => self.step_in(self.store().commit_new_pause()),
        };
        step.config = config.clone();
        step.commit.expect_rollback(rollback);
        let pause = step.pause(None, change, asked.checkpoint.as_ref());
        if may_guess {
            step.commit.expect_no_denial(&name.key, request);
        }
        if let Some(cover) = &cover {
            cover.stage(self, &mut step);
        }
        if let Some(loaded) = loaded {
            loaded.stage(&mut step);
        } else if changes_run || stored.is_none() {
            step.run(stored.as_ref(), run);
        } else {
            step.commit.expect_open_run(name);
            step.commit.touch_run(name, now);
        }
        let created = Created {
            pause,
            is_new: true,
            claim,
        };
        self.store_new(asked, step, created).await
    }

    /// Applies the step that makes a pause, within its key's limits.
    async fn store_new(
        &self,
        asked: &Asked<'_>,
        mut step: Step<'_>,
        created: Created,
    ) -> Result<Attempt<Created>> {
        let most = step.config.limits.pending;
        step.limit_usage(&asked.run.key);
        if created.pause.state.is_pending() {
            step.commit.limit_pending(&asked.run.key, most);
        }
        match step.apply().await? {
            Attempt::Conflict(Conflict::TooManyPending) => {
                let what = format!("this key has {most} pauses pending: wait for some to end");
                Err(Refusal::over_limit("pending", what).into())
            }
            Attempt::Conflict(Conflict::IdempotencyKeyUsed) => {
                let earlier = Box::pin(self.replay(asked)).await?;
                Ok(earlier.map_or(Attempt::STALE, Attempt::Done))
            }
            attempt => Ok(attempt.giving(created)),
        }
    }

    /// A repeat gets its earlier pause, though the config, the hour or the run has changed since.
    async fn refuse_unless_repeat(
        &self,
        asked: &Asked<'_>,
        refusal: Refusal,
    ) -> Result<Attempt<Created>> {
        if let Some(earlier) = self.replay(asked).await? {
            return Ok(Attempt::Done(earlier));
        }
        if refusal.code != Code::RunFinished {
            self.record_refused_request(asked.caller, &asked.request, &refusal)
                .await?;
        }
        Err(refusal.into())
    }

    async fn replay(&self, asked: &Asked<'_>) -> Result<Option<Created>> {
        let Some(idempotency) = &asked.idempotency else {
            return Ok(None);
        };
        let Some(earlier) = self.store().pause_for(idempotency).await? else {
            return Ok(None);
        };
        if !earlier.request.same_as(&asked.request) {
            let detail = format!(
                "this Idempotency-Key made pause {} for a different request: use a new key",
                earlier.id()
            );
            return Err(Refusal::new(Code::IdempotencyConflict, detail).into());
        }
        Ok(Some(Created {
            pause: earlier.into_inner(),
            is_new: false,
            claim: None,
        }))
    }

    async fn record_refused_request(
        &self,
        caller: &Caller,
        request: &StoredRequest,
        refusal: &Refusal,
    ) -> Result<()> {
        let mut step = self.step_in(self.store().commit_if_room());
        let masker = &step.config.masking;
        let mut entry = caller.entry(EventName::RequestRefused, self.now());
        entry.key = Some(caller.actor.id.clone());
        entry.run_id = Some(request.run_id.clone());
        entry.workflow = request.workflow.clone();
        entry.summary = Some(shortened(&masker.text(&request.summary), 200).into_owned());
        entry.why = Some(refusal.detail.clone());
        entry.detail("code", refusal.code);
        entry.detail(
            "tool",
            request
                .action
                .as_ref()
                .map(|action| masker.text(&action.tool)),
        );
        if !self.is_first_refusal(&entry).await? {
            return Ok(());
        }
        step.record(entry, None);
        match step.apply().await {
            Err(super::Error::Store(StoreError::Full)) => Ok(()),
            stored => Ok(stored?.or_fail()?),
        }
    }
}

fn route_for<'c>(
    config: &'c Config,
    key: &str,
    request: &StoredRequest,
    now: Time,
) -> std::result::Result<&'c Route, Refusal> {
    let route = policy::choose(&config.routes, &request.facts(key), now)
        .map_err(|error| Refusal::new(Code::PolicyError, error.to_string()))?
        .ok_or_else(|| {
            let detail = "no route matches this request: `pausegate route` shows why";
            Refusal::new(Code::NoRoute, detail)
        })?;
    request.check_against(config, route, key)?;
    Ok(route)
}
