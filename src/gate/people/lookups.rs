//! The lookups behind a decision, and when the remembered directory may answer in Slack's place.
//!
//! It answers only where Slack cannot be reached, and only for someone who signed in at the
//! provider, which has then said who they are. Remembering that they were in a group is never enough
//! for a go-ahead: they may have been taken out of it, so the provider must confirm it.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::{Mutex, MutexGuard};
use pausegate_wire::time::Time;
use tokio::time::{Instant, timeout_at};

use super::People;
use crate::{
    gate::{Gate, Result},
    pause::Caller,
    policy::{self, Approver, Directory, LookupFailed, Roster, Via},
};

/// Slack gives a click three seconds, and storing it needs some of them.
const PATIENCE: Duration = Duration::from_millis(1800);
/// How long the groups that the sign-in provider reported for someone stay valid.
const CONFIRMED_FOR: Duration = Duration::from_secs(3600);

pub(in crate::gate) type Lookup<T> = std::result::Result<T, LookupFailed>;

/// A directory for the lookups of one decision or check. All of its calls share one deadline.
pub struct Lookups<'g> {
    gate: &'g Gate,
    deadline: Instant,
    may_recall: bool,
    recalled: Mutex<Recalled>,
}

#[derive(Default)]
struct Recalled {
    oldest: Option<Time>,
    groups: Vec<String>,
}

/// How a person is on a list.
pub(in crate::gate) enum Membership {
    On(Via),
    /// They were in this group when Slack last answered, and nothing confirms that they still are.
    Unconfirmed(Via),
    Off,
}

impl<'g> People<'g> {
    /// Lookups that never fall back on the remembered directory, except for display names.
    pub fn live_lookups(self) -> Lookups<'g> {
        Lookups {
            gate: self.gate,
            deadline: Instant::now() + PATIENCE,
            may_recall: false,
            recalled: Mutex::default(),
        }
    }

    /// Lookups about someone whom the sign-in provider has vouched for.
    pub fn vouched_lookups(self) -> Lookups<'g> {
        Lookups {
            may_recall: true,
            ..self.live_lookups()
        }
    }

    pub(in crate::gate) fn lookups_for(self, caller: &Caller) -> Lookups<'g> {
        match caller.is_signed_in() {
            true => self.vouched_lookups(),
            false => self.live_lookups(),
        }
    }

    /// Keeps what the provider has just said of someone's groups, as far as `slack_groups` names them.
    /// It is stored, and not left to their session, because the next voter's request must check it.
    pub async fn confirm_groups(self, user: &str, theirs: &[&str]) -> Result<()> {
        let (config, at) = (self.gate.config(), self.gate.now().min(Time::now()));
        let named = config
            .console
            .oidc
            .iter()
            .flat_map(|it| it.slack_groups.values());
        let mut groups: Vec<_> = named.cloned().collect();
        if groups.is_empty() || config.slack.remember_for.0.is_zero() {
            return Ok(());
        }
        groups.retain(|group| theirs.contains(&group.as_str()));
        self.change_roster(|roster| roster.learn_confirmed(user, groups.clone(), at))
            .await
    }
}

impl Lookups<'_> {
    fn recalled(&self) -> MutexGuard<'_, Recalled> {
        self.recalled.lock()
    }

    /// When Slack gave the oldest of the remembered facts that were used, if any were.
    pub fn remembered_at(&self) -> Option<Time> {
        self.recalled().oldest
    }

    /// Slack's answer, or in an outage the remembered one about `subject`.
    async fn answer<T>(
        &self,
        subject: &str,
        live: impl Future<Output = Lookup<T>>,
        recall: impl FnOnce(&Roster) -> Option<(T, Time)>,
    ) -> Lookup<T> {
        let late = |_| Err(LookupFailed::outage("Slack did not answer in time"));
        match timeout_at(self.deadline, live).await.unwrap_or_else(late) {
            Err(failure) if failure.is_outage && self.may_recall => {}
            answer => return answer,
        }
        let roster = self.gate.people().roster().await;
        let limit = self.gate.config().slack.remember_for.0;
        let found =
            recall(&roster).filter(|(_, at)| self.gate.people().latest_now().since(*at) < limit);
        let (answer, at) = found.ok_or_else(|| {
            LookupFailed::outage(format!(
                "Slack cannot be reached, and nothing recent is remembered of {subject}"
            ))
        })?;
        let mut recalled = self.recalled();
        recalled.oldest = recalled.oldest.into_iter().chain([at]).min();
        Ok(answer)
    }

    /// Whether `user` is on the list, even if only by a remembered group that nothing confirms.
    /// That is enough to see a pause, but not to approve it.
    pub(in crate::gate) async fn may_be_on(
        &self,
        list: &[Approver],
        user: &str,
    ) -> Lookup<Option<Via>> {
        policy::entitlement(self, list, user).await
    }

    pub(in crate::gate) async fn membership(
        &self,
        list: &[Approver],
        user: &str,
    ) -> Lookup<Membership> {
        let (mut list, mut unconfirmed) = (list.to_vec(), None);
        loop {
            match (self.may_be_on(&list, user).await, unconfirmed) {
                (Ok(Some(via)), _) if self.is_sure(&via, user).await => {
                    return Ok(Membership::On(via));
                }
                // This group is unconfirmed, but another entry of the list may admit them for
                // certain.
                (Ok(Some(via)), _) => {
                    list.retain(|entry| *entry != via.0);
                    unconfirmed = Some(via);
                }
                (_, Some(via)) => return Ok(Membership::Unconfirmed(via)),
                (found, None) => return found.map(|_| Membership::Off),
            }
        }
    }

    async fn is_sure(&self, Via(entry): &Via, user: &str) -> bool {
        let id = entry.as_str();
        if !self.recalled().groups.iter().any(|group| group == id) {
            return true;
        }
        let config = self.gate.config();
        let Some(name) = (config.console.oidc.as_ref()).and_then(|it| it.slack_groups.get(id))
        else {
            return false;
        };
        // They may have signed in on another replica a moment ago.
        let roster = self.gate.people().read_roster().await;
        roster.confirmed.get(user).is_some_and(|confirmed| {
            self.gate.people().latest_now().since(confirmed.at) < CONFIRMED_FOR
                && confirmed.value.contains(name)
        })
    }
}

#[async_trait]
impl Directory for Lookups<'_> {
    async fn group_members(&self, group: &str) -> Lookup<Arc<[String]>> {
        let recall = |roster: &Roster| {
            let members = roster.groups.get(group)?;
            self.recalled().groups.push(group.into());
            Some((Arc::from(members.value.as_slice()), members.at))
        };
        let live = self.gate.directory().group_members(group);
        self.answer(group, live, recall).await
    }

    /// The remembered directory is incomplete, so an address that it lacks is a failed lookup and
    /// never `Ok(None)`.
    async fn user_by_email(&self, email: &str) -> Lookup<Option<String>> {
        let recall = |roster: &Roster| {
            let user = roster.user_with(email)?;
            Some((Some(user.to_owned()), roster.users.get(user)?.at))
        };
        let live = self.gate.directory().user_by_email(email);
        self.answer(email, live, recall).await
    }

    async fn email_of(&self, user: &str) -> Lookup<Option<String>> {
        let live = self.gate.directory().email_of(user);
        self.answer(user, live, about(user, |it| it.email.clone()))
            .await
    }

    async fn is_person(&self, user: &str) -> Lookup<bool> {
        let live = self.gate.directory().is_person(user);
        self.answer(user, live, about(user, |it| it.is_person))
            .await
    }

    async fn is_active_member(&self, user: &str) -> Lookup<bool> {
        let live = self.gate.directory().is_active_member(user);
        self.answer(user, live, about(user, |it| it.is_member))
            .await
    }

    async fn is_our_workspace(&self, team: &str) -> Lookup<bool> {
        let live = self.gate.directory().is_our_workspace(team);
        self.answer(team, live, |_| None).await
    }

    async fn name_of(&self, user: &str) -> Option<String> {
        let roster = self.gate.people().roster().await;
        match roster.person(user) {
            Some(person) => person.name.clone(),
            None => self.gate.directory().name_of(user).await,
        }
    }
}

/// Recalls one fact about a user.
fn about<T>(
    user: &str,
    fact: fn(&policy::Person) -> T,
) -> impl FnOnce(&Roster) -> Option<(T, Time)> {
    move |roster| Some((fact(roster.person(user)?), roster.users.get(user)?.at))
}
