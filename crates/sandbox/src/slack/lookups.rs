//! The Web API methods that only read: the token, people, groups and channels.

use serde_json::{Value, json};

use super::{
    directory::{Channel, User, ids},
    errors::{MethodResult, Refusal, required},
    workspace::Workspace,
};

/// The methods that read a query string or a form, and no JSON body.
pub(super) const FORM_ONLY: [&str; 6] = [
    "usergroups.list",
    "usergroups.users.list",
    "users.info",
    "users.lookupByEmail",
    "conversations.info",
    "conversations.members",
];

/// Slack may give fewer than were asked for. This is small so that callers must follow the cursor.
const MEMBERS_PAGE: usize = 4;

impl Workspace {
    pub fn look_up(&mut self, method: &str, args: &Value) -> MethodResult {
        match method {
            "auth.test" => Ok(self.describe_token()),
            "auth.teams.list" => {
                let teams = self.settings.grid_workspaces.iter();
                let teams: Vec<_> = teams.map(|id| json!({"id": id, "name": id})).collect();
                Ok(json!({"teams": teams}))
            }
            "usergroups.list" => {
                let is_here = self.has_groups(args)?;
                let groups = self.directory.groups.iter().filter(|_| is_here);
                let describe = |(id, users): (&String, &Vec<String>)| {
                    let handle = id.trim_start_matches(|c: char| c == 'S' || c.is_ascii_digit());
                    let mut group = json!({"id": id, "handle": handle.to_lowercase()});
                    if args["include_users"] == "true" {
                        group["users"] = json!(users);
                    }
                    group
                };
                Ok(json!({"usergroups": groups.map(describe).collect::<Vec<_>>()}))
            }
            "usergroups.users.list" => {
                let is_here = self.has_groups(args)?;
                let members = self.directory.groups.get(required(args, "usergroup")?);
                Ok(json!({"users": members.filter(|_| is_here).ok_or("no_such_subteam")?}))
            }
            "users.info" => {
                self.need_scope("users:read")?;
                let user = self.directory.users.get(required(args, "user")?);
                Ok(self.describe_user(user.ok_or("user_not_found")?))
            }
            "users.lookupByEmail" => {
                self.need_scope("users:read.email")?;
                let email = required(args, "email")?;
                let mut users = self.directory.users.values();
                let user = users.find(|user| user.email.eq_ignore_ascii_case(email));
                Ok(self.describe_user(user.ok_or("users_not_found")?))
            }
            "conversations.info" => Ok(json!({"channel": self.readable_channel(args)?.to_slack()})),
            "conversations.members" => self.list_members(args),
            _ => Err("unknown_method".into()),
        }
    }

    pub fn visible_channel(&mut self, args: &Value) -> Result<Channel, Refusal> {
        let channel = self.directory.channel(required(args, "channel")?);
        Ok(channel.ok_or("channel_not_found")?)
    }

    fn readable_channel(&mut self, args: &Value) -> Result<Channel, Refusal> {
        let channel = self.visible_channel(args)?;
        self.need_scope(match &channel {
            channel if channel.id.starts_with('D') => "im:read",
            channel if channel.private => "groups:read",
            _ => "channels:read",
        })?;
        Ok(channel)
    }

    fn list_members(&mut self, args: &Value) -> MethodResult {
        let channel = self.readable_channel(args)?;
        let cursor = args["cursor"].as_str().unwrap_or_default();
        let users = self.directory.users.keys();
        let mut members = users.filter(|id| id.as_str() >= cursor && !channel.absent.contains(id));
        let page: Vec<_> = members.by_ref().take(MEMBERS_PAGE).collect();
        let next = members.next().map_or("", String::as_str);
        Ok(json!({"members": page, "response_metadata": {"next_cursor": next}}))
    }

    /// Whether the call is about the workspace that has the groups. An org-wide token must name
    /// a workspace, and any other token's `team_id` is ignored.
    fn has_groups(&self, args: &Value) -> Result<bool, Refusal> {
        self.need_scope("usergroups:read")?;
        if !self.settings.is_org_wide() {
            return Ok(true);
        }
        let team = args["team_id"].as_str().ok_or("missing_argument")?;
        match self.settings.grid_workspaces.iter().any(|id| id == team) {
            true => Ok(team == ids::TEAM),
            false => Err("team_access_not_granted".into()),
        }
    }

    fn describe_token(&self) -> Value {
        let mut token = json!({
            "url": "https://sandbox.invalid/", "team": "Sandbox", "user": "pausegate",
            "team_id": ids::TEAM, "user_id": ids::BOT_USER, "bot_id": ids::BOT,
            "is_enterprise_install": self.settings.is_org_wide(),
        });
        if self.settings.is_org_wide() {
            token["team_id"] = json!(ids::ENTERPRISE);
            token["enterprise_id"] = json!(ids::ENTERPRISE);
        }
        if let Some(left) = self.settings.token_expires_in {
            token["expires_in"] = json!(left.as_secs());
        }
        token
    }

    fn describe_user(&self, user: &User) -> Value {
        let mut described = user.to_slack(self.need_scope("users:read.email").is_ok());
        if self.settings.is_org_wide() && !user.outsider {
            described["enterprise_user"] =
                json!({"id": user.id, "enterprise_id": ids::ENTERPRISE, "teams": [user.team()]});
        }
        json!({"user": described})
    }
}
