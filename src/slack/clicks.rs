//! A click on one of a pause's controls, wherever it is shown.

use pausegate_wire::{json::Raw, time::Time};
use serde_json::json;
use slack_morphism::prelude::SlackView;

use super::{
    Bot,
    controls::{Control, Intent, Place},
    payload::{Click, Sender},
    wording::{modals, notices},
};
use crate::{
    audit::EventName,
    gate::{self, Error},
    pause::{Access, Caller, Code, Job, Pause, Refusal, SlackJob, Verdict, permit},
    policy::Route,
};

/// With more card updates than this waiting, the card is slow to show that a click counted.
const SLOW_UPDATES: u64 = 10;

impl Bot {
    pub(super) async fn click(&self, sender: &Sender, click: &Click) -> gate::Result<()> {
        let intent = &click.intent;
        if intent.control == Control::Revoke {
            return self.revoke(sender, intent.shown.pause).await;
        }
        let Some(pause) = self.find(intent.shown.pause).await? else {
            self.tell(sender, notices::NOT_KEPT.into()).await;
            return Ok(());
        };
        let config = self.gate.config();
        let route = pause.state.route_in(&config);
        let is_hold = pause.state.hold.is_some();
        let takes_input = click.is_from_menu
            || match intent.control {
                Control::Option(_) => false,
                Control::Resume => !is_hold,
                Control::Edit | Control::Grant => true,
                _ => !is_hold && route.is_some_and(|route| route.require_note),
            };
        let refusal = match intent.control.verb().filter(|_| !takes_input) {
            Some(verb) => {
                let mut verdict = intent.verdict(verb);
                if let Control::Option(index) = intent.control {
                    let Some(option) = pause.request.options.get(index) else {
                        return Ok(());
                    };
                    verdict.payload = Some(Raw::of(option));
                }
                self.decide(sender, intent, &pause, &verdict).await?
            }
            None => self.open(sender, intent, &pause, route).await?,
        };
        if let Some(refusal) = refusal {
            let explanation = self.explain(sender, intent, &refusal).await;
            self.tell(sender, explanation).await;
        }
        Ok(())
    }

    /// Gives the refusal, which is audited already. `before` is the pause as it was just read.
    pub(super) async fn decide(
        &self,
        sender: &Sender,
        intent: &Intent,
        before: &Pause,
        verdict: &Verdict,
    ) -> gate::Result<Option<Refusal>> {
        let caller = Caller::slack(&sender.user);
        let after = match self
            .gate
            .pauses()
            .decide(&caller, before.id(), verdict)
            .await
        {
            Ok(after) => after,
            Err(Error::Refused(refusal)) => return Ok(Some(refusal)),
            Err(error) => return Err(error),
        };
        let is_repeat = intent.shown.is_current(&after.state)
            && before.state.votes.iter().any(|vote| vote.id == sender.user);
        let will_show = match &intent.place {
            Place::Card(message) => {
                let (pause, message) = (before.id(), message.clone());
                let lane = SlackJob::UpdateCard { pause, message }.lane();
                self.gate.shared().lane_depth(&lane).await.unwrap_or(0) <= SLOW_UPDATES
            }
            Place::Ephemeral(_) => false,
            Place::Home => self.refresh_home(sender).await.is_ok(),
        };
        if is_repeat || !will_show {
            let after = self.gate.pauses().masked(&after);
            self.tell(sender, notices::counted(&after, verdict.verb, is_repeat))
                .await;
        }
        Ok(None)
    }

    /// Shows a modal or the link to someone who may have it. Decides nothing.
    async fn open(
        &self,
        sender: &Sender,
        intent: &Intent,
        pause: &Pause,
        route: Option<&Route>,
    ) -> gate::Result<Option<Refusal>> {
        let caller = Caller::slack(&sender.user);
        let access = self.gate.people().access(&caller, pause).await;
        if let Err(refusal) = admit(&caller, &access, intent, pause, route, self.gate.now()) {
            let mut entry = self.refusal_entry(sender, Some(pause), &refusal);
            entry.detail("verb", intent.control.name());
            self.gate.record(entry).await?;
            if let Place::Card(message) = &intent.place
                && !intent.shown.is_current(&pause.state)
            {
                let (pause, message) = (pause.id(), message.clone());
                let close = Job::Slack(SlackJob::UpdateCard { pause, message });
                self.gate.shared().enqueue(&close).await?;
            }
            return Ok(Some(refusal));
        }
        if intent.control == Control::Link {
            let entry = self.entry(EventName::PauseLinkShown, sender, Some(pause));
            self.gate.record(entry).await?;
            self.tell(sender, notices::link(pause.request.link())).await;
        } else if intent.control == Control::Reveal {
            match self.gate.pauses().reveal(&caller, pause.id()).await {
                Ok(values) => self.open_modal(sender, modals::revealed(&values)),
                Err(Error::Refused(refusal)) => return Ok(Some(refusal)),
                Err(error) => return Err(error),
            }
        } else {
            let view = self.gate.pauses().masked(pause);
            self.open_modal(sender, modals::modal(intent, &view, &self.gate.config()));
        }
        Ok(None)
    }

    /// In the background, so that the ack does not wait for Slack.
    fn open_modal(&self, sender: &Sender, modal: SlackView) {
        let (bot, sender) = (self.clone(), sender.clone());
        tokio::spawn(async move {
            let body = json!({"trigger_id": sender.trigger_id, "view": modal});
            if let Err(error) = bot.api.post("views.open", &body).await {
                tracing::warn!(user = sender.user, %error, "could not open a modal");
                bot.tell(&sender, notices::NO_MODAL.into()).await;
            }
        });
    }

    /// Says why, in the light of what has become of the pause.
    pub(super) async fn explain(
        &self,
        sender: &Sender,
        intent: &Intent,
        refusal: &Refusal,
    ) -> String {
        if intent.place == Place::Home {
            let _ = self.refresh_home(sender).await;
        }
        let Ok(Some(pause)) = self.find(intent.shown.pause).await else {
            return notices::refused(refusal);
        };
        let view = self.gate.pauses().masked(&pause);
        notices::explanation(
            refusal,
            &sender.user,
            intent.shown,
            &view,
            &self.gate.config(),
        )
    }
}

/// Spares a person a form that would be refused. The gate checks again when it is submitted.
fn admit(
    caller: &Caller,
    access: &Access,
    intent: &Intent,
    pause: &Pause,
    route: Option<&Route>,
    now: Time,
) -> Result<(), Refusal> {
    let is_let_in = || match (intent.control, &access.approver) {
        (_, Ok(Some(_))) => Ok(true),
        (Control::Link, _) if matches!(access.is_requester, Ok(true)) => Ok(true),
        (Control::Link, Ok(None)) => access.is_requester.clone(),
        _ if access.is_operator && pause.state.hold.is_some() => Ok(true),
        (_, approver) => approver.clone().map(|_| false),
    };
    match intent.control.verb() {
        Some(verb) => drop(permit(caller, access, verb, pause, route)?),
        None if is_let_in()? => {}
        None => return Err(Refusal::not_allowed(notices::not_for_you(intent.control))),
    }
    if !pause.state.is_pending() {
        return Err(Refusal::new(Code::NotPending, notices::ENDED));
    }
    if !intent.shown.is_current(&pause.state) {
        return Err(Refusal::new(Code::StaleRevision, notices::OUT_OF_DATE));
    }
    if let Some(verb) = intent.control.verb() {
        pause
            .state
            .check_step_up((caller, verb), None, route, now)?;
    }
    Ok(())
}
