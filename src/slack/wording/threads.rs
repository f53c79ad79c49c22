//! What is said in a card's thread, and to a channel.

use pausegate_wire::time::Span;

use super::{console_link, mentions, moment};
use crate::{
    config::Config,
    display::{MaskedPause, words},
    masking::Masker,
    pause::{Outcome, Reply},
    policy::Approver,
    slack::kit::{self, Post, Shortener},
};

/// `asked` are those whom a reminder mentions.
pub fn reply(reply: &Reply, pause: &MaskedPause, asked: &[Approver], masker: &Masker) -> Post {
    let (text, message) = match reply {
        Reply::Reminder => (reminder(pause, asked), None),
        Reply::Outcome { outcome, message } => {
            let sign = match outcome {
                Outcome::Ran if pause.proceed => "✅ ",
                Outcome::Ran => "",
                Outcome::Failed => "❌ ",
                Outcome::Skipped => "⏭️ ",
            };
            (
                format!("{sign}{}", words::outcome(*outcome, pause.proceed)),
                message.as_ref(),
            )
        }
        Reply::Trouble { message, gave_up } => {
            let text = match gave_up {
                false => "⚠️ The agent could not take the decision yet. It will be offered again.",
                true => {
                    "❌ The decision could not be handed back to the agent, and Pausegate has \
                     stopped trying. An operator can send it again."
                }
            };
            (text.into(), Some(message))
        }
    };
    let mut blocks = vec![kit::section(&text)];
    if let Some(message) = message.filter(|message| !message.trim().is_empty()) {
        let message = Shortener::default().lines(&masker.text(message), 2000, 20);
        blocks.push(kit::rich(vec![kit::preformatted(message)]));
    }
    Post { text, blocks }
}

fn reminder(pause: &MaskedPause, asked: &[Approver]) -> String {
    let mut text = match asked {
        [] => "🔔 This is still waiting.".to_owned(),
        _ => format!("🔔 {}: this is still waiting for you.", mentions(asked)),
    };
    if pause.quorum > 1 {
        let (have, need) = (pause.votes.len(), pause.quorum);
        text += &format!(" It has {have} of {need} approvals.");
    }
    if let Some(deadline) = pause.expires_at {
        text += &format!(" It expires {}.", moment(deadline));
    }
    text
}

pub fn burst(waiting: u64, config: &Config) -> Post {
    let turns = u32::try_from(waiting).unwrap_or(u32::MAX);
    let time = config.slack.post_interval.0.saturating_mul(turns);
    let time = Span::seconds(time.as_secs().max(1));
    let console = console_link(config, "", "the console").map(|link| format!(", in {link}"));
    let text = format!(
        "📥 *About {waiting} requests are waiting* to be posted here, nearest deadline first. At \
         Slack's pace that takes {time}. You can decide yours now: in this app's Home tab{}, or \
         with `{} pending`.",
        console.unwrap_or_default(),
        config.slack.command
    );
    let blocks = vec![kit::section(&text)];
    Post { text, blocks }
}
