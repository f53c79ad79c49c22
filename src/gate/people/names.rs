//! Putting names and addresses to Slack ids, for the audit log. None of this calls Slack.

use std::collections::BTreeMap;

use pausegate_wire::text::shortened;

use super::People;
use crate::audit::{Entry, Named, PEOPLE, PersonQuery};

/// People choose their own names, so their length is limited before they enter the audit log.
const LONGEST_NAME: usize = 200;

impl People<'_> {
    /// The newer of what this replica has looked up and what is remembered.
    fn named(self, user: &str) -> Option<Named> {
        let roster = self.roster_at_hand();
        let remembered = roster
            .users
            .get(user)
            .and_then(|known| Some((known.value.clone()?, self.latest_now().since(known.at))));
        let known = self
            .gate
            .0
            .directory
            .cached(user)
            .into_iter()
            .chain(remembered);
        let (person, age) = known.min_by_key(|(_, age)| *age)?;
        (age < self.gate.config().slack.remember_for.0).then(|| Named {
            name: (person.name).map(|name| shortened(&name, LONGEST_NAME).into_owned()),
            email: person.email,
        })
    }

    /// Names the actor, unless a sign-in has, and the other people whom the entry mentions.
    pub(in crate::gate) fn name_people(self, entry: &mut Entry) {
        let actor = &mut entry.actor;
        if actor.name.is_none()
            && let Some(named) = actor.person().and_then(|user| self.named(user))
        {
            actor.name = named.name;
            actor.email = actor.email.take().or(named.email);
        }
        let others: BTreeMap<_, _> = (entry.mentioned())
            .filter(|user| Some(*user) != entry.actor.person())
            .filter_map(|user| Some((user.to_owned(), self.named(user)?)))
            .collect();
        if !others.is_empty() {
            entry.detail(PEOPLE, others);
        }
    }

    /// A search for someone. It also goes by the ids of those who have such a name or address today,
    /// since an entry may be from before names were recorded, or from before a change of name.
    pub async fn person_query(self, text: &str) -> PersonQuery {
        let (mut query, roster) = (PersonQuery::new(text), self.roster().await);
        for person in roster.people() {
            if query.fits(person.name.as_deref(), person.email.as_deref()) {
                query.ids.push(person.id.clone());
            }
        }
        query
    }
}
