//! What Slack's surface reports about cards.

use ulid::Ulid;

use super::Pauses;
use crate::{
    audit::SlackMessage,
    gate::Result,
    pause::{Card, CardCopy, State},
    policy::EmailWhen,
};

impl Pauses<'_> {
    /// `shown` is the state that the card was drawn from. If the pause has moved on since, an
    /// update of the card is queued in the same step.
    pub async fn card_posted(
        self,
        card: &Card,
        shown: &State,
        refusal: Option<&str>,
    ) -> Result<()> {
        self.update(shown.id, |change, _| {
            change.card_posted(card, shown, refusal)
        })
        .await
    }

    pub async fn copy_posted(self, copy: &CardCopy, shown: &State) -> Result<()> {
        self.update(shown.id, |change, _| change.copy_posted(copy, shown))
            .await
    }

    /// Shows on the pause why the conversation of its `reply_to` got no copy.
    pub async fn reply_failed(self, id: Ulid, error: &str) -> Result<()> {
        self.update(id, |change, _| change.reply_failed(error))
            .await
    }

    /// Remembers the message that counts the uses of this pause's grant.
    pub async fn grant_shown(self, id: Ulid, message: &SlackMessage) -> Result<()> {
        self.update(id, |change, _| {
            change.pause.state.granting.message = Some(message.clone())
        })
        .await
    }

    /// Shows on the pause why its card cannot be posted. `error` includes the fix.
    pub async fn card_failed(self, id: Ulid, tier: u32, error: &str) -> Result<()> {
        self.update(id, |change, config| {
            change.card_failed(tier, error);
            let route = change.pause.state.route_in(config);
            if let Some(route) = route.filter(|it| it.email == EmailWhen::Fallback) {
                change.email_approvers(route);
            }
        })
        .await
    }
}
