//! The conversation that caused a request, where a copy of its card may go.

use serde::{Deserialize, Serialize};

use super::{Refusal, ReplyTo};
use crate::policy::{ChannelId, Route};

/// A [`ReplyTo`] as it is stored, where a newer Pausegate may have added fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conversation {
    pub channel: String,
    pub thread_ts: Option<String>,
}

impl From<ReplyTo> for Conversation {
    fn from(ReplyTo { channel, thread_ts }: ReplyTo) -> Self {
        Self {
            channel: channel.trim().to_owned(),
            thread_ts,
        }
    }
}

impl From<Conversation> for ReplyTo {
    fn from(Conversation { channel, thread_ts }: Conversation) -> Self {
        Self { channel, thread_ts }
    }
}

impl Conversation {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        if ChannelId::try_from(self.channel.clone()).is_err() {
            let hint = "give the channel's id (like C0123ABCD), not its name";
            return Err(Refusal::invalid("reply_to.channel", hint));
        }
        let is_number = |part: &str| {
            (1..=16).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
        };
        let is_ts = |ts: &str| {
            ts.split_once('.')
                .is_some_and(|(a, b)| is_number(a) && is_number(b))
        };
        if !self.thread_ts.as_deref().is_none_or(is_ts) {
            let hint = "give the message's ts as Slack sent it, like \"1700000000.000100\"";
            return Err(Refusal::invalid("reply_to.thread_ts", hint));
        }
        Ok(())
    }

    /// Why `route` posts nothing here, if it does not.
    pub fn refusal_by(&self, route: &Route) -> Option<String> {
        let is_listed = route.reply_in.iter().any(|id| id.0 == self.channel);
        let (channel, route) = (&self.channel, &route.name);
        (!is_listed).then(|| format!("{channel} is not in the reply_in list of route {route:?}"))
    }
}
