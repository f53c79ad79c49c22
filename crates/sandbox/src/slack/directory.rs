//! The workspace's people, user groups and channels.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

/// The ids that a new workspace starts with. Each person's email is `NAME@example.com`.
pub mod ids {
    pub const TEAM: &str = "T0SANDBOX";
    pub const OTHER_TEAM: &str = "T0PARTNER";
    /// On Enterprise Grid, the organisation and another of its workspaces.
    pub const ENTERPRISE: &str = "E0SANDBOX";
    pub const SIBLING_TEAM: &str = "T0SIBLING";
    pub const APP: &str = "A0PAUSEGATE";
    pub const BOT: &str = "B0PAUSEGATE";
    pub const BOT_USER: &str = "U0PAUSEGATE";

    pub const ALICE: &str = "U01ALICE";
    pub const BOB: &str = "U02BOB";
    pub const CAROL: &str = "U03CAROL";
    pub const DANA: &str = "U07DANA";
    /// A member of the workspace who is in no group.
    pub const MALLORY: &str = "U08MALLORY";
    /// From another workspace, through Slack Connect.
    pub const OSCAR: &str = "U09OSCAR";

    /// Alice and Bob.
    pub const FINANCE_GROUP: &str = "S03FINANCE";
    /// Carol.
    pub const LEADS_GROUP: &str = "S04LEADS";

    pub const APPROVALS: &str = "C0APPROVALS";
    pub const FINANCE: &str = "C0FINANCE";
    pub const LEADS: &str = "C0LEADS";
}

#[derive(Clone, Debug, Serialize)]
pub struct User {
    pub id: String,
    pub name: String,
    pub email: String,
    /// Shown beside the name in the page's list of people.
    pub title: String,
    pub deactivated: bool,
    /// Belongs to another workspace and shares channels through Slack Connect.
    pub outsider: bool,
    /// On Enterprise Grid, has another workspace of the organisation as their home.
    pub in_sibling_workspace: bool,
}

impl User {
    pub fn new(id: &str, name: &str) -> Self {
        Self {
            id: id.to_owned(),
            name: name.to_owned(),
            email: format!("{}@example.com", name.to_lowercase()),
            title: String::new(),
            deactivated: false,
            outsider: false,
            in_sibling_workspace: false,
        }
    }

    pub(super) fn team(&self) -> &'static str {
        if self.outsider {
            ids::OTHER_TEAM
        } else if self.in_sibling_workspace {
            ids::SIBLING_TEAM
        } else {
            ids::TEAM
        }
    }

    pub(super) fn to_slack(&self, with_email: bool) -> Value {
        let mut user = json!({
            "id": self.id, "team_id": self.team(), "name": self.name.to_lowercase(),
            "real_name": self.name, "deleted": self.deactivated, "is_bot": false,
            "profile": {"display_name": self.name, "real_name": self.name, "team": self.team()},
        });
        if with_email {
            user["profile"]["email"] = json!(self.email);
        }
        if self.outsider {
            // Slack says false for an outsider who shares a channel with the app.
            user["is_stranger"] = json!(false);
        }
        user
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Channel {
    pub id: String,
    pub name: String,
    pub bot_is_member: bool,
    pub archived: bool,
    pub private: bool,
    /// Everyone is in the channel but these people.
    pub absent: Vec<String>,
}

impl Channel {
    pub fn new(id: &str, name: &str) -> Self {
        Self {
            id: id.to_owned(),
            name: name.to_owned(),
            bot_is_member: true,
            archived: false,
            private: false,
            absent: Vec::new(),
        }
    }

    pub(super) fn to_slack(&self) -> Value {
        json!({
            "id": self.id, "name": self.name, "created": 1_700_000_000,
            "is_channel": self.id.starts_with('C'), "is_im": self.id.starts_with('D'),
            "is_private": self.private, "is_archived": self.archived,
            "is_member": self.bot_is_member, "is_ext_shared": false,
        })
    }
}

pub(super) struct Directory {
    pub users: BTreeMap<String, User>,
    pub groups: BTreeMap<String, Vec<String>>,
    pub channels: BTreeMap<String, Channel>,
}

impl Default for Directory {
    fn default() -> Self {
        let users = [
            User::new(ids::ALICE, "Alice"),
            User::new(ids::BOB, "Bob"),
            User::new(ids::CAROL, "Carol"),
            User::new(ids::DANA, "Dana"),
            User::new(ids::MALLORY, "Mallory"),
            User {
                outsider: true,
                ..User::new(ids::OSCAR, "Oscar")
            },
        ];
        let channels = [
            Channel::new(ids::APPROVALS, "approvals"),
            Channel::new(ids::FINANCE, "finance"),
            Channel::new(ids::LEADS, "leads"),
        ];
        let finance = vec![ids::ALICE.into(), ids::BOB.into()];
        Self {
            users: users.map(|user| (user.id.clone(), user)).into(),
            channels: channels.map(|channel| (channel.id.clone(), channel)).into(),
            groups: BTreeMap::from([
                (ids::FINANCE_GROUP.into(), finance),
                (ids::LEADS_GROUP.into(), vec![ids::CAROL.into()]),
            ]),
        }
    }
}

impl Directory {
    /// Whom a new message notifies on Slack's default settings: the other party of a direct
    /// message, and the members of the channel whom it mentions.
    pub fn notified_by(&self, channel: &Channel, mentions: &[String]) -> Vec<String> {
        let is_mentioned = |user: &String| {
            mentions.iter().any(|mention| {
                let group = self.groups.get(mention);
                mention == user
                    || ["here", "channel", "everyone"].contains(&mention.as_str())
                    || group.is_some_and(|members| members.contains(user))
            })
        };
        let is_notified = |user: &&String| match channel.id.strip_prefix('D') {
            Some(other_party) => other_party == *user,
            None => is_mentioned(user) && !channel.absent.contains(user),
        };
        self.users.keys().filter(is_notified).cloned().collect()
    }

    /// Finds a channel that the bot can see. A user id opens that person's direct messages.
    pub fn channel(&mut self, id: &str) -> Option<Channel> {
        if let Some(user) = self.users.get(id) {
            let direct = Channel::new(&format!("D{id}"), &user.name);
            let entry = self.channels.entry(direct.id.clone());
            return Some(entry.or_insert(direct).clone());
        }
        let channel = self.channels.get(id)?;
        (channel.bot_is_member || !channel.private).then(|| channel.clone())
    }
}
