//! One run of one of the queue's Slack jobs, and when a call that failed is made again.

use std::time::Duration;

use pausegate_wire::{backoff::exponential, crypto::sha256_hex, json::Raw};
use serde_json::Value;

use super::{
    Bot,
    api::SlackResult,
    failure::{Class, Failure, KEPT_FOR_CLICKS},
};
use crate::{
    gate::{self, Finish},
    pause::SlackJob,
};

pub const FIRST_RETRY: Duration = Duration::from_millis(250);
/// Short, so that cards flow soon after Slack is back. Only one call a lane is made meanwhile.
const LONGEST_HOLD: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// After this long, an ended pause gets no card, and a reply stops waiting for one.
pub const NEWS_LIFE: Duration = Duration::from_secs(3600);
pub const REPLY_LIFE: Duration = Duration::from_secs(86_400);

/// Slack cannot be asked whether a post arrived, so each new try may leave one more copy. After
/// this many, the tries are spaced by `SLOW_REPOSTS`, and then they end.
const QUICK_POSTS: usize = 3;
const SLOW_REPOSTS: [u64; 5] = [15, 30, 120, 600, 1800];

pub struct JobRun<'a> {
    pub bot: &'a Bot,
    pub job: &'a SlackJob,
    pub failures: u32,
}

/// What follows a post that Slack failed on, or whose content it refused.
#[derive(Debug, PartialEq)]
pub enum Repost {
    Soon,
    After(Duration),
    Never,
}

impl Repost {
    fn after(posts: usize) -> Self {
        match posts
            .checked_sub(QUICK_POSTS)
            .map(|slow| SLOW_REPOSTS.get(slow))
        {
            None => Self::Soon,
            Some(Some(seconds)) => Self::After(Duration::from_secs(*seconds)),
            Some(None) => Self::Never,
        }
    }
}

impl JobRun<'_> {
    pub async fn depth(&self) -> gate::Result<u64> {
        self.bot
            .gate
            .shared()
            .lane_depth(&self.job.lane(), i64::MAX)
            .await
    }

    pub fn again(&self, failure: &Failure) -> Finish {
        let finish = match failure.class {
            Class::Throttled(wait) => Finish::HoldLane(wait),
            Class::Outage => {
                Finish::HoldLane(exponential(self.failures, FIRST_RETRY, LONGEST_HOLD))
            }
            _ => self.later(),
        };
        let others_can_go_on = match self.job {
            // The other clicks have their own `response_url`, and posts do not use this method.
            SlackJob::UpdateCard { response_url, .. } => response_url.is_some(),
            SlackJob::ShowGrant { .. } => failure.method == "chat.update",
            job => job.lane().class.is_shared(),
        };
        match finish {
            Finish::HoldLane(wait) if others_can_go_on => Finish::Retry(wait),
            finish => finish,
        }
    }

    /// Runs the job again in a while, and lets the rest of its lane go on.
    pub fn later(&self) -> Finish {
        Finish::Retry(exponential(self.failures, FIRST_RETRY, LONGEST_RETRY))
    }

    /// Tries again what `is_worth_it`, and logs the first failure and the last.
    pub fn finish<T>(&self, answer: SlackResult<T>, is_worth_it: impl Fn(Class) -> bool) -> Finish {
        match answer {
            Ok(_) => Finish::Done,
            Err(error) if is_worth_it(error.class) => {
                if self.failures == 0 && error.code != KEPT_FOR_CLICKS {
                    tracing::warn!(%error, "a call to Slack failed and will be tried again");
                }
                self.again(&error)
            }
            Err(error) => {
                tracing::warn!(%error, "giving up a call to Slack");
                Finish::Done
            }
        }
    }

    /// [`Self::finish`] for a post, which is not repeated without end.
    pub async fn finish_post(
        &self,
        answer: SlackResult<Value>,
        is_worth_it: impl Fn(Class) -> bool,
    ) -> gate::Result<Finish> {
        let repost = match &answer {
            Err(failure) if is_worth_it(failure.class) => self.count_post(failure).await?,
            _ => Repost::Soon,
        };
        Ok(match repost {
            Repost::Soon => self.finish(answer, is_worth_it),
            Repost::After(wait) => Finish::Retry(wait),
            Repost::Never => self.finish(answer, |_| false),
        })
    }

    /// Counts a failed post against the cap. While all of Slack is down none is counted, so that
    /// an outage of any length loses no card.
    pub async fn count_post(&self, failure: &Failure) -> gate::Result<Repost> {
        let counts = match failure.class {
            Class::Rejected | Class::Unclear => true,
            _ => failure.may_have_taken_effect && self.bot.api.auth_test().await.is_ok(),
        };
        if !counts {
            return Ok(Repost::Soon);
        }
        let name = format!("slack-posts:{}", sha256_hex(Raw::of(self.job).get()));
        let posts = self.bot.gate.shared().count(&name, 1, REPLY_LIFE).await?;
        Ok(Repost::after(usize::try_from(posts).unwrap_or(usize::MAX)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reposts_slow_down_and_end_with_the_eighth() {
        assert_eq!(Repost::after(2), Repost::Soon);
        assert_eq!(Repost::after(3), Repost::After(Duration::from_secs(15)));
        assert_eq!(Repost::after(7), Repost::After(Duration::from_secs(1800)));
        assert_eq!(Repost::after(8), Repost::Never);
    }
}
