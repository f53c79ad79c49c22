//! The queue's Slack jobs. Each reads the pause afresh, so running one late or twice is harmless.

use std::time::Duration;

use async_trait::async_trait;
use pausegate_wire::time::Time;
use serde_json::json;

use super::{
    Bot,
    failure::Class,
    kit::Post,
    payload::Sender,
    retries::{FIRST_RETRY, JobRun, NEWS_LIFE, REPLY_LIFE},
    wording::{notices, threads},
};
use crate::{
    gate::{self, Finish},
    jobs::Worker,
    pause::{Job, Pause, Reply, SlackJob},
};

/// A `response_url` lasts no longer.
const TELL_LIFE: Duration = Duration::from_secs(30 * 60);
/// This many waiting posts make a backlog, which is over after `BACKLOG_GAP` with fewer.
const BACKLOG: u64 = 25;
const BACKLOG_GAP: Duration = Duration::from_secs(300);
/// Lets the rest of a burst arrive, so that the notice has its size.
const BACKLOG_SETTLES: Duration = Duration::from_secs(2);
const BACKLOG_NOTES: &str = "slack-bursts";

#[async_trait]
impl Worker<SlackJob> for Bot {
    async fn run(&self, job: &SlackJob, failures: u32) -> gate::Result<Finish> {
        let pause = match job.pause() {
            Some(id) => self.find(id).await?,
            None => None,
        };
        let run = JobRun {
            bot: self,
            job,
            failures,
        };
        match (job, &pause) {
            (
                SlackJob::PostCard {
                    tier,
                    channel,
                    deadline,
                    ..
                },
                Some(pause),
            ) => run.post_card(pause, *tier, channel, *deadline).await,
            (
                SlackJob::UpdateCard {
                    message,
                    response_url,
                    ..
                },
                Some(pause),
            ) => {
                run.update_card(pause, message, response_url.as_deref())
                    .await
            }
            (SlackJob::PostCopy { tier, to, .. }, Some(pause)) => {
                run.post_copy(pause, *tier, to).await
            }
            (SlackJob::CopyToApprovers { tier, .. }, Some(pause)) => {
                run.copy_to_approvers(pause, *tier).await
            }
            (SlackJob::FindRequester { .. }, Some(pause)) => run.find_requester(pause).await,
            (SlackJob::TellRequester { .. }, Some(pause)) => run.tell_requester(pause).await,
            (SlackJob::TellNewApprovers { .. }, Some(pause)) => run.tell_new_approvers(pause).await,
            (SlackJob::Digest { recipients }, _) => run.send_digest(recipients).await,
            (SlackJob::Reply { reply, at, .. }, Some(pause)) => run.reply(pause, reply, *at).await,
            (SlackJob::ShowGrant { .. }, Some(pause)) => run.show_grant(pause).await,
            (SlackJob::Erase { erasure }, _) => run.erase(*erasure).await,
            (SlackJob::Backlog { channel }, _) => run.tell_of_backlog(channel).await,
            (SlackJob::PublishHome { user }, _) => run.publish_home(user).await,
            (
                SlackJob::Tell {
                    user,
                    channel,
                    response_url,
                    text,
                    at,
                },
                _,
            ) if self.gate.now().since(*at) < TELL_LIFE => {
                let sender = Sender {
                    user: user.clone(),
                    channel: channel.clone(),
                    response_url: response_url.clone(),
                    trigger_id: None,
                };
                let told = self
                    .show_privately(&sender, &Post::text(text.clone()))
                    .await;
                run.finish_post(told, Class::is_transient).await
            }
            (SlackJob::CloseCard { message }, _) => {
                let body = notices::removed().with(json!(message));
                let updated = self.api.post("chat.update", &body).await;
                Ok(run.finish(updated, Class::is_transient))
            }
            // The message is too old to be of use, or the pause is gone.
            (SlackJob::Tell { .. }, _)
            | (
                SlackJob::PostCard { .. }
                | SlackJob::UpdateCard { .. }
                | SlackJob::PostCopy { .. }
                | SlackJob::CopyToApprovers { .. }
                | SlackJob::FindRequester { .. }
                | SlackJob::TellRequester { .. }
                | SlackJob::TellNewApprovers { .. }
                | SlackJob::Reply { .. }
                | SlackJob::ShowGrant { .. },
                None,
            ) => Ok(Finish::Skipped),
        }
    }
}

impl JobRun<'_> {
    async fn reply(&self, pause: &Pause, reply: &Reply, at: Time) -> gate::Result<Finish> {
        let (gate, state) = (&self.bot.gate, &pause.state);
        let (config, age) = (gate.config(), gate.now().since(at));
        let is_moot =
            *reply == Reply::Reminder && (!state.is_pending() || state.reminded_at != Some(at));
        let life = state.card().map_or(NEWS_LIFE, |_| REPLY_LIFE);
        if is_moot || age > life {
            return Ok(Finish::Skipped);
        }
        let Some(card) = state.card() else {
            // Each look takes a turn of the lane, which must be left to the cards.
            let turns = u32::try_from(self.depth().await? * 3).unwrap_or(u32::MAX);
            let wait = config.slack.post_interval.0.saturating_mul(turns);
            return Ok(Finish::Later(wait.max(age / 2).max(FIRST_RETRY)));
        };
        let view = gate.pauses().masked(pause);
        let asked = match reply {
            Reply::Reminder if self.bot.may_notify_approvers(pause).await? => {
                self.bot.still_to_act(pause).await
            }
            _ => Vec::new(),
        };
        let post = threads::reply(reply, &view, &asked, &config.masking);
        let body = post.with(json!({"channel": card.channel, "thread_ts": card.ts}));
        let posted = self.bot.api.post("chat.postMessage", &body).await;
        self.remember_post(&posted, &[pause.id()]).await?;
        self.finish_post(posted, |class| class != Class::Rejected)
            .await
    }

    /// Queues the notice when a backlog begins. The note says when the lane was last seen deep.
    pub async fn watch_for_backlog(&self, channel: &str) -> gate::Result<()> {
        let gate = &self.bot.gate;
        if gate.config().slack.post_interval.0.is_zero() || self.depth().await? < BACKLOG {
            return Ok(());
        }
        let (now, seen) = (
            gate.now(),
            gate.shared()
                .cached_note::<Time>(BACKLOG_NOTES, channel)
                .await?,
        );
        if seen.is_none_or(|seen| now.since(seen) > BACKLOG_GAP) {
            let channel = channel.into();
            gate.shared()
                .enqueue_at(
                    &Job::Slack(SlackJob::Backlog { channel }),
                    now + BACKLOG_SETTLES,
                )
                .await?;
        }
        gate.shared()
            .set_note(BACKLOG_NOTES, channel, Some(&now))
            .await
    }

    async fn tell_of_backlog(&self, channel: &str) -> gate::Result<Finish> {
        let gate = &self.bot.gate;
        // No request waits for a hold's card. The rest of the lane has replies too, and the cards of
        // pauses that have ended.
        let ahead = gate
            .shared()
            .lane_depth(&self.job.lane(), Job::LAST)
            .await?;
        let waiting = ahead.min(gate.pauses().backlog().await?.pending);
        if waiting < BACKLOG / 2 {
            return Ok(Finish::Skipped);
        }
        let body = threads::burst(waiting, &gate.config()).with(json!({"channel": channel}));
        let posted = self.bot.api.post("chat.postMessage", &body).await;
        self.finish_post(posted, Class::is_transient).await
    }
}
