//! The workspace's people and groups, as Slack told of them within `slack.directory_cache`.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::future::join_all;
use serde_json::Value;

use super::{Api, Class, Failure, api::Answer, cache::Cache, workspace::Workspace};
use crate::policy::{Approver, Directory, LookupFailed, UserId};

/// For lookups that only make a message better.
const BRIEF_PATIENCE: Duration = Duration::from_millis(1500);
/// A larger group is mentioned whole, even if some of it can no longer act.
const MOST_NAMED: usize = 20;

#[derive(Clone)]
pub struct People {
    api: Api,
    caches: Arc<Caches>,
}

#[derive(Default)]
struct Caches {
    groups: Cache<Arc<[String]>>,
    emails: Cache<Option<String>>,
    users: Cache<Option<Profile>>,
}

#[derive(Clone)]
struct Profile {
    name: Option<String>,
    is_active_member: bool,
}

impl Profile {
    fn of(user: &Value, ours: &Workspace) -> Self {
        let enterprise = user["enterprise_user"]["enterprise_id"].as_str();
        let is_ours = user["team_id"] == ours.team_id
            || enterprise
                .is_some_and(|id| id == ours.team_id || Some(id) == ours.enterprise_id.as_deref());
        let barred = ["deleted", "is_bot", "is_stranger"];
        Self {
            name: user["real_name"].as_str().map(str::to_owned),
            is_active_member: is_ours && barred.iter().all(|flag| user[flag] != true),
        }
    }
}

impl From<Failure> for LookupFailed {
    fn from(failure: Failure) -> Self {
        Self(failure.to_string())
    }
}

/// The `user` of an answer; `None` if Slack knows nobody of the kind.
fn found(answer: Answer) -> Answer<Option<Value>> {
    match answer {
        Ok(answer) => Ok(Some(answer["user"].clone())),
        Err(failure) if failure.class == Class::Gone => Ok(None),
        Err(failure) => Err(failure),
    }
}

impl People {
    pub fn new(api: Api) -> Self {
        let caches = Arc::default();
        Self { api, caches }
    }

    fn lifetime(&self) -> Duration {
        self.api.config().slack.directory_cache.0
    }

    async fn profile(&self, user: &str) -> Answer<Option<Profile>> {
        let (api, id) = (self.api.clone(), user.to_owned());
        let ask = async move {
            let ours = api.workspace().await?;
            let user = found(api.get("users.info", &[("user", &id)]).await)?;
            Ok(user.map(|user| Profile::of(&user, &ours)))
        };
        self.caches.users.get(user, self.lifetime(), ask).await
    }

    /// `list` without the people in `except`, and with addresses turned into users. An entry that
    /// cannot be looked up stays as it is.
    pub(super) async fn to_mention(&self, list: &[Approver], except: &[Approver]) -> Vec<Approver> {
        let except = join_all(except.iter().map(|entry| self.narrowed(entry, &[])));
        let except = except.await.concat();
        let entries = join_all(list.iter().map(|entry| self.narrowed(entry, &except))).await;
        let mut left = Vec::new();
        for entry in entries.concat() {
            if !except.contains(&entry) && !left.contains(&entry) {
                left.push(entry);
            }
        }
        left
    }

    async fn narrowed(&self, entry: &Approver, except: &[Approver]) -> Vec<Approver> {
        let users = async {
            match entry {
                Approver::Email(email) => {
                    Some(vec![Approver::User(self.user_by_email(email).await.ok()??)])
                }
                Approver::Group(group) if !except.is_empty() => {
                    let members = self.group_members(group).await.ok()?;
                    let members: Vec<_> = members.iter().cloned().map(Approver::User).collect();
                    let has_acted = members.iter().any(|member| except.contains(member));
                    (has_acted && members.len() <= MOST_NAMED).then_some(members)
                }
                _ => None,
            }
        };
        let users = tokio::time::timeout(BRIEF_PATIENCE, users).await;
        users.ok().flatten().unwrap_or_else(|| vec![entry.clone()])
    }
}

#[async_trait]
impl Directory for People {
    async fn group_members(&self, group: &str) -> Result<Arc<[String]>, LookupFailed> {
        let (api, id) = (self.api.clone(), group.to_owned());
        let ask = async move {
            let team = api.config().slack.team_id.clone();
            let mut query = vec![("usergroup", id.as_str())];
            // An organisation-wide token needs it, and any other ignores it.
            query.extend(team.as_deref().map(|team| ("team_id", team)));
            let answer = api.get("usergroups.users.list", &query).await?;
            let members = answer["users"].as_array().into_iter().flatten();
            Ok(members.filter_map(Value::as_str).map(Into::into).collect())
        };
        Ok(self.caches.groups.get(group, self.lifetime(), ask).await?)
    }

    async fn user_by_email(&self, email: &str) -> Result<Option<String>, LookupFailed> {
        let (api, address) = (self.api.clone(), email.to_owned());
        let ask = async move {
            let user = found(api.get("users.lookupByEmail", &[("email", &address)]).await)?;
            Ok(user.and_then(|user| Some(user["id"].as_str()?.to_owned())))
        };
        Ok(self.caches.emails.get(email, self.lifetime(), ask).await?)
    }

    async fn is_active_member(&self, user: &str) -> Result<bool, LookupFailed> {
        let profile = self.profile(user).await?;
        Ok(profile.is_some_and(|profile| profile.is_active_member))
    }

    async fn name_of(&self, user: &str) -> Option<String> {
        let user = UserId::try_from(user.to_owned()).ok()?;
        let profile = tokio::time::timeout(BRIEF_PATIENCE, self.profile(&user.0)).await;
        profile.ok()?.ok()??.name
    }
}
