//! Whom a pause's emails go to.

use futures::future::join_all;

use super::People;
use crate::{
    gate::people::lookups::Lookup,
    pause::{Pause, Reason},
    policy::{Approver, Directory, LookupFailed, Roster},
};

/// The most people of one tier who are mailed.
const MOST_ADDRESSEES: usize = 100;

pub struct Addressee {
    pub address: String,
    /// Their Slack id, if it is known.
    user: Option<String>,
}

/// The email addresses behind a list of approvers. Being in it gives nobody the right to decide.
#[derive(Default)]
pub struct Addressees {
    found: Vec<Addressee>,
    /// Who cannot be mailed, and why.
    pub missed: Vec<(String, String)>,
    /// A lookup failed, so another try may find more.
    pub is_partial: bool,
}

impl Addressees {
    pub fn has(&self, address: &str) -> bool {
        self.found.iter().any(|known| known.address == address)
    }

    /// The addresses of those who can still act on the pause: not its voters, and not its requester
    /// unless they may approve it.
    pub fn to_ask(&self, pause: &Pause, allow_self_approval: bool) -> Vec<String> {
        let state = &pause.state;
        let mut left_out: Vec<_> = state.votes.iter().map(|vote| vote.id.clone()).collect();
        if state.reason == Reason::ApprovalRequired && !allow_self_approval {
            left_out.extend(pause.request.requester_entry().map(String::from));
            left_out.extend(pause.requester_user().map(str::to_owned));
        }
        let is_asked = |it: &&Addressee| {
            !(it.user.iter().chain([&it.address])).any(|name| left_out.contains(name))
        };
        let asked = self.found.iter().filter(is_asked);
        asked.map(|it| it.address.clone()).collect()
    }

    fn add(&mut self, who: &str, found: Lookup<Option<Addressee>>) {
        match found {
            Ok(Some(new)) if !self.has(&new.address) => self.found.push(new),
            Ok(_) => {}
            Err(failure) => {
                self.is_partial |= failure.is_outage;
                let why = format!("no address is known: {failure}");
                self.missed.push((who.into(), why));
            }
        }
    }
}

impl People<'_> {
    /// Asks Slack, and goes by the remembered directory wherever Slack does not answer.
    pub async fn addressees(self, list: &[Approver]) -> Addressees {
        let (roster, mut all) = (self.roster().await, Addressees::default());
        let mut users = Vec::new();
        let members = join_all(list.iter().map(|entry| self.members_of(entry, &roster))).await;
        for (entry, members) in list.iter().zip(members) {
            match (entry, members) {
                (Approver::Email(address), _) => {
                    let user = roster.user_with(address).map(str::to_owned);
                    let address = address.clone();
                    all.add(entry.as_str(), Ok(Some(Addressee { address, user })));
                }
                (Approver::User(id), _) => users.push((id.clone(), true)),
                (_, Ok(members)) => users.extend(members.into_iter().map(|id| (id, false))),
                (_, Err(failure)) => all.add(entry.as_str(), Err(failure)),
            }
        }
        // Those who are listed by id go first, and each person comes once.
        users.sort_by_key(|(_, is_listed)| !is_listed);
        let mut seen = std::collections::HashSet::new();
        users.retain(|(id, _)| seen.insert(id.clone()));
        let room = MOST_ADDRESSEES.saturating_sub(all.found.len());
        if users.len() > room {
            let why = format!("only {MOST_ADDRESSEES} approvers of a tier are mailed");
            all.missed
                .push((format!("{} more", users.len() - room), why));
            users.truncate(room);
        }
        let mut lookups = Vec::new();
        for (id, is_listed) in &users {
            lookups.push(self.addressee(id, *is_listed, &roster));
        }
        for ((id, _), found) in users.iter().zip(join_all(lookups).await) {
            all.add(id, found);
        }
        all
    }

    /// Empty for an entry that is not a group.
    async fn members_of(self, entry: &Approver, roster: &Roster) -> Lookup<Vec<String>> {
        let Approver::Group(group) = entry else {
            return Ok(Vec::new());
        };
        match self.live_lookups().group_members(group).await {
            Ok(members) => Ok(members.to_vec()),
            Err(failure) => (roster.groups.get(group).map(|known| known.value.clone()))
                .ok_or_else(|| LookupFailed::outage(failure.why)),
        }
    }

    /// `None` for someone who could not decide: a deactivated user, a bot, or a group's member from
    /// another organisation.
    async fn addressee(
        self,
        user: &str,
        is_listed: bool,
        roster: &Roster,
    ) -> Lookup<Option<Addressee>> {
        let person = match self.gate.0.directory.recent(user).await {
            Ok(person) => person,
            Err(failure) => (roster.users.get(user).map(|known| known.value.clone()))
                .ok_or_else(|| LookupFailed::outage(failure.why))?,
        };
        let Some(person) = person.filter(|it| it.is_member || (is_listed && it.is_person)) else {
            return Ok(None);
        };
        let hidden = || LookupFailed {
            why: "Slack does not show it, so give the app users:read.email or list the address"
                .into(),
            is_outage: false,
        };
        Ok(Some(Addressee {
            address: person.email.ok_or_else(hidden)?,
            user: Some(person.id),
        }))
    }
}
