//! The one path that every decision takes.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;
use pausegate_wire::time::Time;
use ulid::Ulid;

use super::{
    Gate, Result,
    lookups::{Lookup, Lookups, Standing},
};
use crate::{
    audit::{ActorKind, EventName, Surface},
    config::{Config, Role},
    pause::{
        Access, Caller, Change, Lift, Pause, Refusal, Status, StoredRequest, Verb, Verdict, Vote,
        permit,
    },
    policy::{
        self, Approver, Likeness, LookupFailed, RequesterMatch, RequireRequester, Route, Via,
    },
    store::{Attempt, Stored, retry},
};

/// For a lookup that only fills in the audit entry.
const BRIEF_PATIENCE: Duration = Duration::from_millis(500);

async fn requester_of(lookups: &Lookups<'_>, pause: &Pause) -> Lookup<RequesterMatch> {
    match pause.request.requester_entry() {
        Some(requester) => policy::find_requester(lookups, &requester).await,
        None => Ok(RequesterMatch::Nobody),
    }
}

impl Gate {
    /// Gives the pause as the verdict left it, which is still pending after a vote short of the
    /// quorum or a raised tier. A refusal is audited, and changes no decision.
    pub async fn decide(&self, caller: &Caller, id: Ulid, verdict: &Verdict) -> Result<Pause> {
        let pause = retry(|| self.try_decide(caller, id, verdict)).await?;
        // A click must be answered at once, so there the queue does this.
        if pause.state.hold.is_some() && caller.surface != Surface::Slack {
            self.follow_up_hold(&pause, verdict.lift).await;
        }
        Ok(pause)
    }

    async fn try_decide(
        &self,
        caller: &Caller,
        id: Ulid,
        verdict: &Verdict,
    ) -> Result<Attempt<Pause>> {
        let config = self.config();
        let (before, rollback) = tokio::try_join!(self.load(caller, id), async {
            Ok(self.store().rollback().await?)
        })?;
        let mut overdue = Change::of(&before, self.now());
        if overdue.expire_if_due() || (before.state.is_pending() && overdue.recover(rollback)) {
            // Stored or not, the next attempt reads what became of it.
            let _ = self.save(&before, overdue).await?;
            return Ok(Attempt::STALE);
        }
        let of_requester = self.lookups_for(caller);
        let (access, lapsed, requester) = tokio::join!(
            self.access_under(&config, caller, &before),
            self.lapsed_voters(&config, caller, &before, verdict.verb),
            self.recheck_requester(&config, &of_requester, &before, verdict.verb),
        );
        // A reload during the lookups may have taken the caller off the list.
        if !Arc::ptr_eq(&config, &self.config()) {
            return Ok(Attempt::STALE);
        }
        let mut change = Change::of(&before, self.now());
        if let Some(card) = &verdict.card {
            change.adopt_card(card);
        }
        if let Ok(Some(found)) = &requester {
            change.requester_found(found);
        }
        let (unchanged, route) = (change.clone(), before.state.route_in(&config));
        let decided =
            permit(caller, &access, verdict.verb, &unchanged.pause, route).and_then(|why| {
                requester?;
                let (lapsed, of_voters) = lapsed?;
                change.decide((caller, &why), verdict, &lapsed, &config)?;
                let remembered = [
                    access.remembered_at,
                    of_voters,
                    of_requester.remembered_at(),
                ];
                let oldest = remembered.into_iter().flatten().min();
                for entry in (change.entries.iter_mut()).filter(|it| it.actor == caller.actor) {
                    entry.detail("remembered_at", oldest);
                }
                Ok(())
            });
        let Err(refusal) = decided else {
            return self.save_under(config, &before, change, verdict.lift).await;
        };
        let recorded = self.record_refusal(config, &before, unchanged, caller, verdict, &refusal);
        match recorded.await? {
            Attempt::Done(()) => Err(refusal.into()),
            Attempt::Conflict(conflict) => Ok(Attempt::Conflict(conflict)),
        }
    }

    /// Stores a change to a pause, unless the pause has changed since it was read.
    pub(super) async fn save(
        &self,
        before: &Stored<Pause>,
        change: Change,
    ) -> Result<Attempt<Pause>> {
        self.save_under(self.config(), before, change, Lift::Run)
            .await
    }

    /// For a change that followed the rules of `config`, which its audit entries then cite.
    pub(super) async fn save_under(
        &self,
        config: Arc<Config>,
        before: &Stored<Pause>,
        mut change: Change,
        lift: Lift,
    ) -> Result<Attempt<Pause>> {
        let mut step = self.step();
        step.config = config;
        if before.state.hold.is_some()
            && before.state.is_pending()
            && !change.pause.state.is_pending()
        {
            self.end_hold(&mut step, &mut change, lift).await?;
        }
        if before.state.is_pending() && change.pause.open_grant().is_some() {
            self.attach_grant(&mut step, &change.pause).await?;
        }
        let pause = step.pause(Some(before), change, None);
        Ok(step.apply().await?.giving(pause))
    }

    async fn record_refusal(
        &self,
        config: Arc<Config>,
        before: &Stored<Pause>,
        mut change: Change,
        caller: &Caller,
        verdict: &Verdict,
        refusal: &Refusal,
    ) -> Result<Attempt> {
        // Pausegate finding a pause already closed is not someone being refused.
        if caller.actor.kind == ActorKind::System {
            return Ok(Attempt::Done(()));
        }
        let state = &before.state;
        let is_left_over = !state.is_pending() || verdict.revision != Some(state.revision);
        if let Some(card) = verdict.card.as_ref().filter(|_| is_left_over) {
            change.refresh_card(card);
        }
        let pause = change.pause.clone();
        let entry = change.record(EventName::DecisionRefused, caller);
        pause.note_requester(entry);
        entry
            .detail("verb", verdict.verb)
            .detail("code", refusal.code);
        entry.why = Some(refusal.detail.clone());
        if let Some(card) = &verdict.card {
            entry.slack_message = Some(card.message.clone());
        }
        if !self.is_first_refusal(entry).await? {
            change.entries.pop();
        }
        Ok(self
            .save_under(config, before, change, verdict.lift)
            .await?
            .giving(()))
    }

    /// What the lists say of the caller for this pause, now.
    pub async fn access(&self, caller: &Caller, pause: &Pause) -> Access {
        self.access_under(&self.config(), caller, pause).await
    }

    async fn access_under(&self, config: &Config, caller: &Caller, pause: &Pause) -> Access {
        let Some(person) = caller.actor.person() else {
            let is_operator = caller.role == Some(Role::Operator);
            return Access {
                approver: Ok(None),
                is_unconfirmed: false,
                remembered_at: None,
                is_requester: Ok(false),
                may_be_requester: Ok(false),
                is_operator,
            };
        };
        let lookups = self.lookups_for(caller);
        let (standing, likeness, is_operator) = tokio::join!(
            lookups.standing(pause.state.approvers_in(config), person),
            async {
                match pause.request.requester_entry() {
                    Some(requester) => {
                        let found = pause.state.requester_match.as_ref();
                        policy::likeness(&lookups, &requester, found, person).await
                    }
                    None => Ok(Likeness::Different),
                }
            },
            self.is_operator(caller),
        );
        Access {
            is_unconfirmed: matches!(standing, Ok(Standing::Unconfirmed(_))),
            approver: standing.map(|standing| match standing {
                Standing::On(via) | Standing::Unconfirmed(via) => Some(via),
                Standing::Off => None,
            }),
            remembered_at: lookups.remembered_at(),
            is_requester: likeness.clone().map(|it| it == Likeness::Same),
            may_be_requester: likeness.map(|it| it != Likeness::Different),
            is_operator: is_operator.unwrap_or(false),
        }
    }

    /// How a person is on a list, if they are.
    pub async fn entitlement(&self, list: &[Approver], person: &str) -> Lookup<Option<Via>> {
        policy::entitlement(&self.live_lookups(), list, person).await
    }

    /// Whether the route's rules about requesters would let all these people approve `request`.
    pub(super) async fn requester_allows(
        &self,
        route: &Route,
        request: &StoredRequest,
        people: &[String],
    ) -> Lookup<bool> {
        let Some(requester) = request.requester_entry() else {
            return Ok(true);
        };
        let found = match route.require_requester {
            RequireRequester::Known => {
                Some(policy::find_requester(&self.live_lookups(), &requester).await?)
            }
            _ => None,
        };
        for person in people.iter().filter(|_| !route.allow_self_approval) {
            let lookups = self.live_lookups();
            let likeness = policy::likeness(&lookups, &requester, found.as_ref(), person);
            if likeness.await? != Likeness::Different {
                return Ok(false);
            }
        }
        Ok(found != Some(RequesterMatch::Nobody))
    }

    /// Someone with the operator's role, or in Slack an operator key's person or someone in
    /// `slack.operators`.
    pub async fn is_operator(&self, caller: &Caller) -> Lookup<bool> {
        if caller.actor.kind != ActorKind::Slack || caller.surface == Surface::Console {
            return Ok(caller.role == Some(Role::Operator));
        }
        let (config, person) = (self.config(), &caller.actor.id);
        let mut bound = config.keys.iter().filter_map(|key| key.slack_user.as_ref());
        if bound.any(|user| user.0 == *person) {
            return Ok(true);
        }
        Ok(self
            .entitlement(&config.slack.operators, person)
            .await?
            .is_some())
    }

    /// Asks Slack whom it knows by the pause's `requester`.
    pub async fn find_requester(&self, pause: &Pause) -> Lookup<RequesterMatch> {
        requester_of(&self.live_lookups(), pause).await
    }

    pub async fn requester_found(&self, id: Ulid, found: &RequesterMatch) -> Result<()> {
        self.update(id, |change, _| change.requester_found(found))
            .await
    }

    /// The requester is looked up for the card, so an approval does it only if it comes first, or
    /// if the route needs a known requester and has none. Only then does a failure count.
    async fn recheck_requester(
        &self,
        config: &Config,
        lookups: &Lookups<'_>,
        pause: &Pause,
        verb: Verb,
    ) -> Lookup<Option<RequesterMatch>> {
        let route = pause.state.route_in(config);
        let must_be_known = route.is_some_and(|it| it.require_requester == RequireRequester::Known);
        if verb != Verb::Approve || !pause.state.is_pending() || pause.requester_user().is_some() {
            Ok(None)
        } else if must_be_known {
            requester_of(lookups, pause).await.map(Some)
        } else if pause.has_unchecked_requester() && pause.state.card().is_none() {
            let found = tokio::time::timeout(BRIEF_PATIENCE, self.find_requester(pause)).await;
            Ok(found.ok().and_then(Lookup::ok))
        } else {
            Ok(None)
        }
    }

    /// Earlier voters who are no longer on the list, and the time of the oldest remembered fact
    /// that the others' votes rest on. Memory alone never takes a vote away.
    async fn lapsed_voters(
        &self,
        config: &Config,
        caller: &Caller,
        pause: &Pause,
        verb: Verb,
    ) -> Lookup<(Vec<String>, Option<Time>)> {
        if verb != Verb::Approve || pause.state.status != Status::Pending {
            return Ok((Vec::new(), None));
        }
        let mut checks = Vec::new();
        for Vote { id: voter, .. } in &pause.state.votes {
            checks.push(async move {
                let (lookups, list) = (self.lookups_for(caller), pause.state.approvers_in(config));
                match (
                    lookups.standing(list, voter).await?,
                    lookups.remembered_at(),
                ) {
                    (Standing::On(_), at) => Ok((None, at)),
                    (Standing::Off, None) => Ok((Some(voter.clone()), None)),
                    _ => Err(LookupFailed::outage(format!(
                        "Slack cannot be reached, and nothing confirms that {voter}, who approved \
                         earlier, is still an approver"
                    ))),
                }
            });
        }
        let (lapsed, times): (Vec<_>, Vec<_>) = try_join_all(checks).await?.into_iter().unzip();
        let oldest = times.into_iter().flatten().min();
        Ok((lapsed.into_iter().flatten().collect(), oldest))
    }

    /// Cancels a pause on Pausegate's own account, unless it has ended already.
    pub(super) async fn cancel_if_pending(&self, id: Ulid, note: &str) -> Result<()> {
        let verdict = Verdict::new(Verb::Cancel).with_note(Some(note.into()));
        match Box::pin(self.decide(&Caller::system(), id, &verdict)).await {
            Err(super::Error::Refused(refusal)) if refusal.is_too_late() => Ok(()),
            cancelled => cancelled.map(drop),
        }
    }
}
