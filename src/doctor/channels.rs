//! The checks of channels: that the bot can post in them, and that approvers will see it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{
    approvers::Users,
    checker::{Checker, patiently, with_hint},
};
use crate::{
    policy::{Directory, Tier},
    slack::Failure,
};

/// A channel with more members than this many pages hold is not checked.
const MOST_PAGES: usize = 100;
const MOST_NAMED: usize = 10;

pub struct Channel {
    name: String,
    is_private: bool,
    members: BTreeSet<String>,
}

impl Checker<'_> {
    /// Gives the channel if cards can go there and its members are known.
    pub async fn check_channel(&mut self, id: &str, bot: &str) -> Option<Channel> {
        let subject = format!("channel {id}");
        let ask = async || self.api.get("conversations.info", &[("channel", id)]).await;
        let channel = match patiently(ask).await {
            Ok(answer) => answer["channel"].clone(),
            // The manifest does not ask for im:read, and posting does not need it.
            Err(failure) if failure.code == "missing_scope" && id.starts_with('D') => {
                let hint = "a direct message cannot be checked without im:read: try --send-test";
                self.report.warn(&subject, hint);
                return None;
            }
            Err(failure) => {
                self.report.fail(&subject, with_hint(&failure));
                return None;
            }
        };
        let name = channel["name"].as_str().unwrap_or(id);
        if channel["is_archived"] == true {
            let hint = format!("#{name} is archived: unarchive it, or use another channel");
            self.report.fail(&subject, hint);
            return None;
        } else if channel["is_member"] != true && channel["is_im"] != true {
            let hint = format!("the bot is not in #{name}: type /invite @{bot} there");
            self.report.fail(&subject, hint);
            return None;
        } else if channel["is_ext_shared"] == true {
            let hint = format!("another organisation can read #{name}: use a channel of your own");
            self.report.warn(&subject, hint);
        } else {
            self.report.ok(&subject, format!("the bot is in #{name}"));
        }
        let why = match self.members_of(id).await {
            Ok(Some(members)) => {
                return Some(Channel {
                    name: name.to_owned(),
                    is_private: channel["is_private"] == true,
                    members,
                });
            }
            Ok(None) => "there are too many".into(),
            Err(failure) => with_hint(&failure),
        };
        (self.report).warn(&subject, format!("its members were not checked: {why}"));
        None
    }

    async fn members_of(&self, id: &str) -> Result<Option<BTreeSet<String>>, Failure> {
        let (mut members, mut cursor) = (BTreeSet::new(), String::new());
        for _ in 0..MOST_PAGES {
            let mut query = vec![("channel", id), ("limit", "999"), ("cursor", &cursor)];
            query.retain(|(_, value)| !value.is_empty());
            let page = patiently(async || self.api.get("conversations.members", &query).await);
            let page = page.await?;
            let ids = page["members"].as_array().into_iter().flatten();
            members.extend(ids.filter_map(Value::as_str).map(str::to_owned));
            match page["response_metadata"]["next_cursor"].as_str() {
                None | Some("") => return Ok(Some(members)),
                Some(next) => cursor = next.to_owned(),
            }
        }
        Ok(None)
    }

    /// A mention notifies only the members of a channel, and only they can read a private one.
    pub async fn check_membership(
        &mut self,
        subject: &str,
        tier: Tier<'_>,
        channel: &Channel,
        users: &Users,
    ) {
        let entries = tier.approvers.iter();
        let found = entries.filter_map(|entry| users.get(entry.as_str())?.as_ref());
        let approvers: BTreeSet<_> = found.flatten().collect();
        let (present, absent): (Vec<_>, Vec<_>) =
            (approvers.into_iter()).partition(|user| channel.members.contains(*user));
        if absent.is_empty() {
            return;
        }
        let mut names = Vec::new();
        for user in absent.iter().take(MOST_NAMED) {
            let name = self.people.name_of(user).await;
            names.push(name.map_or_else(|| user.to_string(), |name| format!("{name} ({user})")));
        }
        if absent.len() > MOST_NAMED {
            names.push(format!("{} more", absent.len() - MOST_NAMED));
        }
        let loss = match channel.is_private {
            true => "cannot see its cards",
            false => "are not notified of its cards",
        };
        let (name, names) = (&channel.name, names.join(", "));
        let finding = format!("these approvers are not in #{name}, so they {loss}: invite {names}");
        match channel.is_private && present.len() < tier.quorum as usize {
            true => self.report.fail(subject, finding),
            false => self.report.warn(subject, finding),
        }
    }
}
