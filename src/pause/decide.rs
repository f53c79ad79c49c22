//! Deciding a pause: votes, edits, tiers and the final outcome.

use pausegate_wire::json::Raw;

use super::{
    Caller, Change, Code, Edit, Raise, Refusal, Status, StepUp, Verb, Verdict, Vote, check_json,
};
use crate::{
    audit::{Entry, EventName},
    config::Config,
    policy::{self, Route},
};

impl Change {
    /// Applies the verdict of a caller whom [`super::permit`] let in for the reason `why`.
    /// `lapsed` are the earlier voters who would not be let in now. After a refusal, drop the
    /// change.
    pub fn decide(
        &mut self,
        (caller, why): (&Caller, &str),
        verdict: &Verdict,
        lapsed: &[String],
        config: &Config,
    ) -> Result<(), Refusal> {
        let state = &self.pause.state;
        if !state.is_pending() || state.is_overdue(self.now) {
            let status = if state.is_pending() {
                Status::Expired
            } else {
                state.status
            };
            let detail = format!("this pause is already {}", status.as_str());
            return Err(Refusal::new(Code::NotPending, detail));
        }
        if verdict.revision.is_some_and(|seen| seen != state.revision) {
            let detail = format!(
                "the pause was edited, escalated or restored, and is at revision {}: look at it again",
                state.revision
            );
            return Err(Refusal::new(Code::StaleRevision, detail).at("revision"));
        }
        verdict.check(config)?;

        let route = state.route_in(config);
        let proof = verdict.step_up.as_ref();
        let proof = state.check_step_up((caller, verdict.verb), proof, route, self.now)?;
        let note = verdict.note();
        let needs_note = route.is_some_and(|route| route.require_note)
            && matches!(verdict.verb, Verb::Approve | Verb::Deny | Verb::Escalate)
            && caller.agent().is_none()
            && state.hold.is_none();
        if needs_note && note.is_none() {
            let detail = "this route needs a note with each decision: add one";
            return Err(Refusal::new(Code::NoteRequired, detail).at("note"));
        }

        let earlier_entries = self.entries.len();
        let next_tier = route.filter(|route| route.tier(state.tier + 1).is_some());
        self.pause
            .state
            .used_step_ups
            .extend(proof.map(|proof| proof.id));
        let step_up = proof.map(|proof| &proof.sign_in);
        match (verdict.verb, next_tier) {
            (Verb::Approve, _) => {
                self.approve((caller, step_up), verdict, lapsed, route, config)?
            }
            (Verb::Escalate, Some(route)) => self.raise_tier(caller, note, route),
            (Verb::Escalate, None) => _ = self.resolve(Status::Escalated, caller, note),
            (Verb::Deny, _) => _ = self.resolve(Status::Denied, caller, note),
            (Verb::Cancel, _) => _ = self.resolve(Status::Cancelled, caller, note),
            (Verb::Resume, _) => {
                let masking = self.pause.masking(&config.masking);
                let shown = (verdict.payload.as_ref()).map(|answer| masking.json(answer));
                let shown = shown
                    .map(|answer| pausegate_wire::text::shortened(answer.get(), 2000).into_owned());
                self.resolve(Status::Resumed, caller, note)
                    .detail("payload", shown);
                if let Some(decision) = &mut self.pause.state.decision {
                    decision.payload = verdict.payload.clone();
                    decision.context.extend(verdict.context.clone());
                }
            }
        }
        let own = |entry: &&mut Entry| entry.actor == caller.actor;
        for entry in self.entries.iter_mut().skip(earlier_entries).filter(own) {
            entry.detail("step_up", step_up).why = Some(why.into());
            entry.detail(
                "left_out",
                (verdict.left_out > 0).then_some(verdict.left_out),
            );
            self.pause.note_requester(entry);
            if let Some(card) = &verdict.card {
                entry.slack_message = Some(card.message.clone());
            }
        }
        self.answer_click(verdict);
        Ok(())
    }

    fn approve(
        &mut self,
        (caller, step_up): (&Caller, Option<&StepUp>),
        verdict: &Verdict,
        lapsed: &[String],
        route: Option<&Route>,
        config: &Config,
    ) -> Result<(), Refusal> {
        let tier = route.and_then(|route| route.tier(self.pause.state.tier));
        let (Some(route), Some(tier), Some(person)) = (route, tier, caller.actor.person()) else {
            return Err(Refusal::not_allowed(
                "only one of the route's approvers can approve",
            ));
        };
        self.pause.check_requester_known(route)?;
        if let Some(args) = &verdict.args {
            self.edit(caller, args, route, config)?;
        }
        if let Some(length) = verdict.grant {
            self.ask_for_grant(length, route)?;
        }
        self.void_unchecked_votes(route);
        let state = &mut self.pause.state;
        state.quorum = tier.quorum;
        let voided: Vec<_> = state
            .votes
            .extract_if(.., |vote| lapsed.contains(&vote.id))
            .collect();
        let own = state.votes.iter_mut().find(|vote| vote.id == person);
        // Someone who has voted can still choose a grant, or another length for it.
        let is_news = own
            .as_ref()
            .is_none_or(|vote| verdict.grant.is_some_and(|it| vote.grant != Some(it)));
        let is_again = own.is_some();
        if let Some(vote) = own {
            vote.grant = verdict.grant.or(vote.grant);
        } else {
            let note = verdict.note().map(str::to_owned);
            state.votes.push(Vote {
                id: person.into(),
                grant: verdict.grant,
                step_up: step_up.cloned(),
                at: self.now,
                note,
            });
        }
        let voters: Vec<_> = state.votes.iter().map(|vote| vote.id.clone()).collect();
        for vote in &voided {
            let entry = self.record(EventName::PauseVoteVoided, &Caller::system());
            entry.detail("voter", &vote.id).why = Some("no longer among the approvers".into());
        }

        let entry = if voters.len() >= tier.quorum as usize {
            self.limit_validity(route);
            self.resolve(Status::Approved, caller, verdict.note())
        } else {
            if is_news || !voided.is_empty() {
                self.refresh_cards();
            }
            if !is_news {
                return Ok(());
            }
            self.record(EventName::PauseVoted, caller)
                .detail("again", is_again.then_some(true))
                .note(verdict.note())
        };
        entry
            .detail("approvers", voters)
            .detail("quorum", tier.quorum)
            .detail("grant", verdict.grant);
        if self.pause.state.status == Status::Approved {
            self.give_grant(caller, route, tier.quorum);
        }
        Ok(())
    }

    fn edit(
        &mut self,
        caller: &Caller,
        args: &Raw,
        route: &Route,
        config: &Config,
    ) -> Result<(), Refusal> {
        let refuse = |why: String| Refusal::new(Code::EditRefused, why).at("args");
        let (request, state) = (&self.pause.request, &self.pause.state);
        let Some(current) = self
            .pause
            .args()
            .filter(|_| route.allow_edit && request.editable)
        else {
            let why = "edits need allow_edit on the route and `editable: true` on the request";
            return Err(refuse(why.into()));
        };
        // A null `decision.args` would read as "not edited", and the original would run.
        let is_object = |value: &Raw| value.get().starts_with('{');
        if args.get() == "null" || (is_object(current) && !is_object(args)) {
            return Err(refuse("give the arguments as a JSON object".into()));
        }
        let masking = self.pause.masking(&config.masking);
        let masks = masking
            .args()
            .map(|it| it.masks.clone())
            .unwrap_or_default();
        let (args, masks) = (config.masking.restore(args, current, &masks)).map_err(refuse)?;
        if args.tree() == current.tree() {
            return Ok(());
        }
        check_json("args", &args, ("args", config.limits.args), &config.limits)?;

        let facts = policy::Facts {
            args: Some(&args),
            ..request.facts(&state.run.key)
        };
        let grounds = match config.routing(facts, state.created_at).outcome {
            Ok((new, grounds)) if new.name == route.name => grounds,
            Err(error @ policy::RoutingError::Failed { .. }) => {
                return Err(refuse(error.to_string()));
            }
            _ => {
                let why =
                    "these arguments belong to another route: deny, and let the agent ask again";
                return Err(refuse(why.into()));
            }
        };
        self.explain(grounds);

        let state = &mut self.pause.state;
        state.edit = Some(Edit {
            by: caller.actor.clone(),
            at: self.now,
            args,
            changed_secrets: Vec::new(),
        });
        state.masks.set_edit(self.now, masks);
        state.revision += 1;
        let voided: Vec<_> = state.votes.drain(..).map(|vote| vote.id).collect();
        self.pause.remember_masks(&config.masking);
        let changed = self.pause.masking(&config.masking).changed_secrets();
        if let Some(edit) = &mut self.pause.state.edit {
            edit.changed_secrets.clone_from(&changed);
        }
        self.record(EventName::PauseEdited, caller)
            .detail("votes_voided", voided)
            .detail("changed_secrets", Some(changed).filter(|it| !it.is_empty()));
        Ok(())
    }

    /// Moves to the route's next tier, which must exist. The deadline stays.
    pub(super) fn raise_tier(&mut self, caller: &Caller, note: Option<&str>, route: &Route) {
        let left_behind = self.pause.state.card().cloned();
        let state = &mut self.pause.state;
        state.raises.push(Raise {
            by: caller.actor.clone(),
            at: self.now,
            note: note.map(str::to_owned),
        });
        state.tier += 1;
        state.revision += 1;
        state.votes.clear();
        self.refresh_cards();
        self.enter_tier(route);
        self.record(EventName::PauseTierRaised, caller)
            .note(note)
            .slack_message = left_behind;
    }
}
