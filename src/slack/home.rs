//! The Home tab. A decision there leaves every card where it is, since the next would otherwise
//! slide under a finger that taps twice. Opening the tab, or Refresh, sorts it afresh.

use serde_json::json;

use super::{
    Bot,
    controls::Shown,
    payload::Sender,
    retries::JobRun,
    waiting::{MOST_LISTED, Settled, Waiting},
    wording::lists,
};
use crate::{
    gate::{self, Finish},
    pause::{Job, SlackJob},
};

/// For each person, the cards on their tab, in order.
const PLACES: &str = "slack-homes";
const TRIES: u32 = 5;

impl Bot {
    pub(super) async fn open_home(&self, sender: &Sender) -> gate::Result<()> {
        let shared = self.gate.shared();
        shared
            .set_note::<Vec<Shown>>(PLACES, &sender.user, None)
            .await?;
        self.refresh_home(sender).await
    }

    pub(super) async fn refresh_home(&self, sender: &Sender) -> gate::Result<()> {
        let user = sender.user.clone();
        let publish = Job::Slack(SlackJob::PublishHome { user });
        self.gate.shared().enqueue(&publish).await
    }

    /// Lists the cards of `places` first, and adds the others after them while there is room.
    async fn keep_places(
        &self,
        user: &str,
        places: &mut Vec<Shown>,
        waiting: &mut Waiting,
    ) -> gate::Result<()> {
        let mut others = std::mem::take(&mut waiting.listed);
        for shown in std::mem::take(places) {
            let Some(pause) = self.find(shown.pause).await? else {
                continue;
            };
            if !(waiting.ids.contains(&shown.pause) && shown.is_current(&pause.state)) {
                let settled = Settled {
                    tier: shown.tier,
                    has_voted: pause.state.votes.iter().any(|vote| vote.id == user),
                };
                waiting.settled.insert(shown.pause, settled);
            }
            others.retain(|other| other.id != shown.pause);
            waiting.listed.push(self.gate.pauses().masked(&pause));
            places.push(shown);
        }
        others.truncate(MOST_LISTED.saturating_sub(places.len()));
        places.extend(others.iter().map(Shown::of));
        waiting.listed.extend(others);
        Ok(())
    }
}

impl JobRun<'_> {
    pub async fn publish_home(&self, user: &str) -> gate::Result<Finish> {
        let (bot, gate) = (self.bot, &self.bot.gate);
        let mut waiting = bot.waiting_for(user).await?;
        let before: Option<Vec<Shown>> = gate.shared().cached_note(PLACES, user).await?;
        let mut places = before.clone().unwrap_or_default();
        bot.keep_places(user, &mut places, &mut waiting).await?;

        let view = lists::home(&waiting, &gate.config(), gate.now());
        let body = json!({"user_id": user, "view": view});
        let published = bot.api.post("views.publish", &body).await;
        let places = Some(places).filter(|places| !places.is_empty());
        if published.is_ok() && places != before {
            gate.shared()
                .set_note(PLACES, user, places.as_ref())
                .await?;
        }
        Ok(self.finish(published, |class| {
            class.is_transient() && self.failures < TRIES
        }))
    }
}
