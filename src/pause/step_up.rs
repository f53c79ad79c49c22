//! The rule of a route with `step_up`: only a person who has just signed in at the provider, for
//! this very revision, can let the agent go on.

use std::time::Duration;

use pausegate_wire::time::Time;

use super::{
    Caller, Change, Code, PauseView, Reason, Refusal, State, StepUp, StepUpProof, Verb, Vote,
};
use crate::{
    audit::{ActorKind, EventName, Surface},
    config::Config,
    policy::Route,
};

/// How long after the sign-in the approval can be given.
pub const STEP_UP_LIFETIME: Duration = Duration::from_secs(5 * 60);

impl StepUpProof {
    pub fn expires_at(&self) -> Time {
        self.sign_in.auth_time + STEP_UP_LIFETIME
    }
}

/// Whether step-up applies to this kind of pause. It covers questions as well as approvals, since
/// an answer also lets the agent go on and the agent chooses which to ask for. It does not cover
/// operators' holds, or outside events, which no person resumes.
fn guards(route: &Route, reason: Reason, is_hold: bool) -> bool {
    route.step_up && !is_hold && reason != Reason::ExternalEvent
}

fn satisfies(sign_in: &StepUp, route: &Route) -> bool {
    route.acr.is_none() || sign_in.acr == route.acr
}

impl Route {
    /// False if the route has come to need a check that this voter did not pass.
    pub fn counts(&self, vote: &Vote) -> bool {
        !self.step_up || (vote.step_up.as_ref()).is_some_and(|sign_in| satisfies(sign_in, self))
    }
}

impl Config {
    pub fn needs_step_up(&self, pause: &PauseView) -> bool {
        let route = pause.route.as_deref().and_then(|name| self.route(name));
        route.is_some_and(|route| guards(route, pause.reason, pause.hold.is_some()))
    }
}

impl State {
    pub fn needs_step_up(&self, route: &Route) -> bool {
        guards(route, self.reason, self.hold.is_some())
    }

    /// The proof that lets `caller` do `verb`, or `None` if that needs no proof.
    pub fn check_step_up<'p>(
        &self,
        (caller, verb): (&Caller, Verb),
        proof: Option<&'p StepUpProof>,
        route: Option<&Route>,
        now: Time,
    ) -> Result<Option<&'p StepUpProof>, Refusal> {
        let is_go_ahead = matches!(verb, Verb::Approve | Verb::Resume);
        let Some(route) = route.filter(|route| is_go_ahead && self.needs_step_up(route)) else {
            return Ok(None);
        };
        let is_signed_in =
            caller.actor.kind == ActorKind::Slack && caller.surface == Surface::Console;
        let is_theirs = |proof: &&StepUpProof| {
            is_signed_in && proof.person == caller.actor.id && proof.pause == self.id
        };
        let why = match proof.filter(is_theirs) {
            None => {
                "this route needs a fresh sign-in for each approval: open the request in the console, and sign in there as yourself"
            }
            Some(proof) if self.used_step_ups.contains(&proof.id) => {
                "that sign-in has been used already: sign in again"
            }
            Some(proof) if proof.revision != self.revision => {
                "the request has changed since you signed in for it: sign in again"
            }
            Some(proof) if now >= proof.expires_at() => {
                "the sign-in for this request is too old by now: sign in again"
            }
            Some(proof) if !satisfies(&proof.sign_in, route) => {
                "this route needs a stronger kind of sign-in: sign in again"
            }
            proof => return Ok(proof),
        };
        Err(Refusal::new(Code::StepUpRequired, why))
    }
}

impl Change {
    /// Sets aside the votes that were given before the route asked for its present check.
    pub(super) fn void_unchecked_votes(&mut self, route: &Route) {
        let votes = &mut self.pause.state.votes;
        let voided: Vec<_> = votes.extract_if(.., |vote| !route.counts(vote)).collect();
        for vote in voided {
            let entry = self.record(EventName::PauseVoteVoided, &Caller::system());
            entry.detail("voter", &vote.id).why =
                Some("given without the step-up that the route now needs".into());
        }
    }
}
