//! The jobs that post a card and its copies, and keep them up to date.

use std::time::Duration;

use pausegate_wire::time::Time;

use super::{
    cards::{Mentions, Target},
    failure::{Class, Failure},
    retries::{JobRun, NEWS_LIFE, Repost},
};
use crate::{
    audit::SlackMessage,
    gate::{self, Error, Finish, StoreError},
    pause::{Card, CardCopy, CopyTo, Job, Pause, SlackJob},
};

const RECORD_TRIES: u32 = 30;

/// Outwaits a short loss of Redis, since a card that is not recorded is posted again.
pub(super) async fn persistently<F: Future<Output = gate::Result<()>>>(
    record: impl Fn() -> F,
) -> gate::Result<Finish> {
    for _ in 1..RECORD_TRIES {
        match record().await {
            Err(Error::Store(StoreError::Unavailable(_) | StoreError::Refused(_))) => {}
            recorded => return recorded.map(|()| Finish::Done),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    record().await.map(|()| Finish::Done)
}

impl JobRun<'_> {
    pub async fn post_card(
        &self,
        pause: &Pause,
        tier: u32,
        channel: &str,
        deadline: Option<Time>,
    ) -> gate::Result<Finish> {
        let (bot, gate, state) = (self.bot, &self.bot.gate, &pause.state);
        let closed_at = (state.raises.get(tier as usize).map(|raise| raise.at))
            .or(state.decision.as_ref().map(|decision| decision.at));
        let has_moved = tier == state.tier && state.channel.as_deref() != Some(channel);
        // A stop holds every run of a workflow, and so many cards would be no news once it is lifted.
        let is_of_stop = state.hold.iter().any(|hold| hold.stop_id.is_some());
        if has_moved
            || (is_of_stop && closed_at.is_some())
            || state.cards.iter().any(|card| card.tier == tier)
            || closed_at.is_some_and(|at| gate.now().since(at) > NEWS_LIFE)
        {
            return Ok(Finish::Skipped);
        }
        if closed_at.is_some() && deadline.is_some() && self.depth().await? > 0 {
            let last = Job::Slack(SlackJob::PostCard {
                pause: state.id,
                tier,
                channel: channel.into(),
                deadline: None,
            });
            gate.shared().enqueue(&last).await?;
            return Ok(Finish::Skipped);
        }
        let (mut pause, mut mentions) = (pause.clone(), Mentions::default());
        if closed_at.is_none() {
            self.watch_for_backlog(channel).await?;
            pause = bot.with_requester(pause).await?;
            mentions = bot.notify_of_card(&pause).await?;
        }

        let target = Target::New {
            channel,
            thread_ts: None,
        };
        match bot.send_card(target, &pause, Some(tier), mentions).await {
            Ok(sent) => {
                let (card, refusal) = (
                    Card {
                        tier,
                        message: sent.message,
                    },
                    sent.refusal,
                );
                persistently(|| {
                    gate.pauses()
                        .card_posted(&card, &pause.state, refusal.as_deref())
                })
                .await
            }
            Err(failure) if closed_at.is_some() => {
                self.finish_post(Err(failure), Class::is_transient).await
            }
            Err(failure) => self.live_card_failed(&pause, tier, failure).await,
        }
    }

    /// Shows on the pause any failure that a quick retry will not cure.
    async fn live_card_failed(
        &self,
        pause: &Pause,
        tier: u32,
        failure: Failure,
    ) -> gate::Result<Finish> {
        let (finish, error) = match self.count_post(&failure).await? {
            Repost::Soon if failure.class.is_transient() => {
                return Ok(self.finish::<()>(Err(failure), |_| true));
            }
            Repost::Soon => (self.again(&failure), failure.to_string()),
            Repost::After(wait) => (Finish::Retry(wait), failure.to_string()),
            Repost::Never => (
                Finish::Done,
                format!(
                    "{failure}. It will not be posted again: decide it in the Home tab or the console"
                ),
            ),
        };
        if pause.state.card_error.as_ref() != Some(&error) {
            tracing::error!(pause_id = %pause.id(), error, "cannot post a card");
            self.bot
                .gate
                .pauses()
                .card_failed(pause.id(), tier, &error)
                .await?;
        }
        Ok(finish)
    }

    /// Posts a live copy. It mentions nobody, since the card in the channel does that.
    pub async fn post_copy(&self, pause: &Pause, tier: u32, to: &CopyTo) -> gate::Result<Finish> {
        let (bot, gate, state) = (self.bot, &self.bot.gate, &pause.state);
        let mut copies = state.copies.iter();
        let is_posted = copies.any(|copy| copy.card.tier == tier && copy.to.as_ref() == Some(to));
        if is_posted || !state.is_pending() || state.tier != tier {
            return Ok(Finish::Skipped);
        }
        let (config, pause) = (gate.config(), &bot.with_requester(pause.clone()).await?);
        let (is_allowed, thread_ts) = match to {
            CopyTo::Conversation(_) => match pause.conversation(&config) {
                Some(conversation) => (Some(true), conversation.thread_ts.as_deref()),
                None => (Some(false), None),
            },
            CopyTo::Person(user) => (bot.may_get_copy(pause, user).await, None),
        };
        match is_allowed {
            Some(true) => {}
            Some(false) => return Ok(Finish::Skipped),
            None => return Ok(self.later()),
        }

        let target = Target::New {
            channel: to.address(),
            thread_ts,
        };
        match bot
            .send_card(target, pause, Some(tier), Mentions::default())
            .await
        {
            Ok(sent) => {
                let copy = CardCopy {
                    card: Card {
                        tier,
                        message: sent.message,
                    },
                    to: Some(to.clone()),
                };
                persistently(|| gate.pauses().copy_posted(&copy, &pause.state)).await?;
                self.remember(copy.card.message, &[pause.id()]).await
            }
            Err(failure) => {
                let error = failure.to_string();
                let is_worth_it = |class: Class| class.is_transient() || class == Class::Token;
                let finish = self.finish_post(Err(failure), is_worth_it).await?;
                if finish == Finish::Done && matches!(to, CopyTo::Conversation(_)) {
                    gate.pauses().reply_failed(pause.id(), &error).await?;
                }
                Ok(finish)
            }
        }
    }

    /// A card that was clicked comes with the click's `response_url`, which no rate limit holds up.
    pub async fn update_card(
        &self,
        pause: &Pause,
        message: &SlackMessage,
        response_url: Option<&str>,
    ) -> gate::Result<Finish> {
        let (bot, state) = (self.bot, &pause.state);
        let card = state.cards.iter().find(|card| card.message == *message);
        let copy = (state.copies.iter()).find(|copy| copy.card.message == *message);
        let tier = card.or(copy.map(|copy| &copy.card)).map(|card| card.tier);
        // Slack notifies nobody of an update, so a card that a burst kept quiet may have mentions.
        let is_mention = card.is_some() && bot.notifies(pause);
        let mentions = Mentions {
            approvers: is_mention,
            requester: is_mention,
        };
        let target = match copy.and_then(|copy| copy.to.as_ref()) {
            Some(CopyTo::Person(_)) if response_url.is_none() => Target::Copy(message),
            _ => Target::Existing(message),
        };
        let mut updated = bot.send_card(target, pause, tier, mentions).await;
        if updated.as_ref().is_err_and(Failure::is_throttled)
            && let Some(url) = response_url.and_then(|url| bot.api.response_url(url))
        {
            let clicked = Target::Clicked(message, &url);
            updated = bot
                .send_card(clicked, pause, tier, mentions)
                .await
                .or(updated);
        }
        // A click's update runs beside the others, so this one may have overwritten a newer one.
        let now = bot.find(state.id).await?;
        if updated.is_ok() && now.is_some_and(|now| !now.state.looks_like(state)) {
            let again = Job::update_card(state.id, message);
            bot.gate.shared().enqueue(&again).await?;
        }
        let is_deleted = (updated.as_ref()).is_err_and(|it| it.code == "channel_not_found");
        Ok(self.finish(updated, |class| {
            !is_deleted && !matches!(class, Class::Gone | Class::Rejected)
        }))
    }
}
