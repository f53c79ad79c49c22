//! Giving a grant, using it and ending it.

use pausegate_wire::{json::Raw, time::Span};
use ulid::Ulid;

use super::{
    Caller, Change, GateJob, Grant, GrantEnd, Job, Lapse, Pause, Refusal, SlackJob, Status,
};
use crate::{
    audit::{Actor, EventName},
    policy::{Facts, Route},
};

impl Pause {
    /// The values that a grant on this pause would ask of later requests, as they were approved.
    pub fn grant_values(&self, route: &Route) -> Option<Vec<Raw>> {
        let facts = Facts {
            args: self.args().filter(|args| args.get() != "null"),
            ..self.request.facts(&self.state.run.key)
        };
        let grounds = self.state.grounds();
        let rule = route
            .grant_at(self.state.tier)
            .filter(|_| !grounds.in_doubt)?;
        rule.values(&facts, &grounds.effects)
    }

    /// Its grant, unless that is known to have ended.
    pub fn open_grant(&self) -> Option<&Grant> {
        (self.state.granting.given.as_ref()).filter(|grant| grant.ended.is_none())
    }
}

impl Change {
    /// Checks that a vote may ask for a grant of this length.
    pub(super) fn ask_for_grant(&mut self, length: Span, route: &Route) -> Result<(), Refusal> {
        let refuse = |why: &str| Err(Refusal::invalid("grant", why));
        let Some(rule) = &route.grant else {
            return refuse("this route gives no grants: approve without one");
        };
        if route.grant_at(self.pause.state.tier).is_none() {
            return refuse(
                "a grant needs the route's quorum, and this tier's is lower: approve without one",
            );
        }
        if length.0.is_zero() || length > rule.max {
            return refuse(&format!("it must be above zero, and at most {}", rule.max));
        }
        if self.pause.grant_values(route).is_none() {
            return refuse(
                "this request lacks an action or a value that the route's `same` names, or its route is in doubt: approve without one",
            );
        }
        let state = &mut self.pause.state;
        if state.granting.policy_hash != route.hash {
            state.votes.iter_mut().for_each(|vote| vote.grant = None);
            state.granting.policy_hash = route.hash.clone();
        }
        Ok(())
    }

    /// For a pause that was just approved: gives the shortest grant that a quorum asked for.
    pub(super) fn give_grant(&mut self, caller: &Caller, route: &Route, quorum: u32) {
        let state = &mut self.pause.state;
        let asked = state
            .votes
            .iter()
            .filter_map(|vote| Some((vote.id.clone(), vote.grant?)));
        let (approvers, lengths): (Vec<_>, Vec<_>) = asked.unzip();
        let rule = route
            .grant
            .as_ref()
            .filter(|_| state.granting.policy_hash == route.hash);
        let length = lengths
            .into_iter()
            .min()
            .filter(|_| approvers.len() >= quorum as usize);
        let (Some(rule), Some(length)) = (rule, length) else {
            return;
        };
        let grant = Grant {
            approvers,
            same: rule.same.iter().map(ToString::to_string).collect(),
            expires_at: self.now + length.0,
            uses: rule.uses,
            used: 0,
            ended: None,
        };
        state.granting.given = Some(grant.clone());
        (self.record(EventName::GrantGiven, caller))
            .detail("approvers", grant.approvers)
            .detail("same", grant.same)
            .detail("expires_at", grant.expires_at)
            .detail("uses", grant.uses);
        self.queue(Job::Gate(GateJob::CheckGrant {
            pause: self.pause.id(),
        }));
        self.show_grant();
    }

    /// Counts one use. Callers have checked that the grant is in force.
    pub fn use_grant(&mut self) {
        let Some(grant) = &mut self.pause.state.granting.given else {
            return;
        };
        grant.used += 1;
        match grant.used >= grant.uses {
            true => self.end_grant(Lapse::UsedUp, &Caller::system()),
            false => self.show_grant(),
        }
    }

    /// Does nothing if it has ended already.
    pub fn end_grant(&mut self, why: Lapse, caller: &Caller) {
        let given = self.pause.state.granting.given.as_mut();
        let Some(grant) = given.filter(|grant| grant.ended.is_none()) else {
            return;
        };
        let (by, at, used) = (caller.actor.clone(), self.now, grant.used);
        grant.ended = Some(GrantEnd { why, by, at });
        let entry = self.record(EventName::GrantEnded, caller);
        entry.detail("cause", why).detail("used", used).why = Some(why.words().into());
        self.refresh_cards();
        self.queue(Job::Gate(GateJob::CheckGrant {
            pause: self.pause.id(),
        }));
        self.show_grant();
    }

    fn show_grant(&mut self) {
        if let Some(channel) = self.pause.state.channel.clone() {
            self.queue(Job::Slack(SlackJob::ShowGrant {
                pause: self.pause.id(),
                channel,
            }));
        }
    }

    /// Approves a new pause under the grant with this id.
    pub(super) fn approve_by_grant(&mut self, (id, grant): (Ulid, &Grant), route: &Route) {
        self.limit_validity(route);
        let entry = self.resolve(Status::Approved, &Caller::internal(Actor::grant(id)), None);
        (entry
            .detail("granted_by", &grant.approvers)
            .detail("use", grant.used + 1))
        .why = Some("grant".into());
    }
}
