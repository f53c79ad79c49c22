//! Saying something to one person.

use serde_json::json;

use super::{Bot, api::SlackResult, kit::Post, payload::Sender};
use crate::pause::{Job, SlackJob};

impl Bot {
    /// Queues our own mrkdwn for the person. If Redis will not take it, it is tried once anyway.
    pub(super) async fn tell(&self, sender: &Sender, text: String) {
        let job = Job::Slack(SlackJob::Tell {
            user: sender.user.clone(),
            channel: sender.channel.clone(),
            response_url: sender.response_url.clone(),
            text: text.clone(),
            at: self.gate.now(),
        });
        if self.gate.shared().enqueue(&job).await.is_err() {
            self.tell_at_once(sender, text);
        }
    }

    /// Tries once, in the background, with no help from Redis.
    pub(super) fn tell_at_once(&self, sender: &Sender, text: String) {
        let (bot, sender) = (self.clone(), sender.clone());
        tokio::spawn(async move {
            if let Err(error) = bot.show_privately(&sender, &Post::text(text)).await {
                tracing::warn!(user = sender.user, %error, "could not answer a person in Slack");
            }
        });
    }

    /// Takes the first way that is open: the `response_url`, the channel, a direct message.
    pub(super) async fn show_privately(&self, sender: &Sender, post: &Post) -> SlackResult {
        let is_settled = |answer: &SlackResult| {
            answer
                .as_ref()
                .err()
                .is_none_or(|it| it.class.is_transient())
        };
        let url = sender.response_url.as_deref();
        if let Some(url) = url.and_then(|url| self.api.response_url(url)) {
            // Without `replace_original: false`, it would overwrite the card for everyone.
            let body = post.with(json!({"response_type": "ephemeral", "replace_original": false}));
            let answer = self.api.respond(url, &body).await;
            if is_settled(&answer) {
                return answer;
            }
        }
        if let Some(channel) = &sender.channel {
            let body = post.with(json!({"channel": channel, "user": sender.user}));
            let answer = self.api.post("chat.postEphemeral", &body).await;
            if is_settled(&answer) {
                return answer;
            }
        }
        let body = post.with(json!({"channel": sender.user}));
        self.api.post("chat.postMessage", &body).await
    }
}
