//! Naming the people behind Slack ids, as the log recorded them or else as they are called today.
//! The id always stays on show, since people choose their own names.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use maud::{Markup, html};

use super::text;
use crate::{
    audit::{Actor, ActorKind, Entry, Named},
    display::words,
    gate::Gate,
    policy::{Directory, UserId},
};

/// The console is the way through when Slack is down, so it does not wait long for a name.
const PATIENCE: Duration = Duration::from_millis(600);
const MOST_NAMES: usize = 60;

#[derive(Default)]
pub struct People(HashMap<String, Named>);

impl People {
    /// Whatever is not a user id is passed over.
    pub async fn look_up(gate: &Gate, ids: Vec<&str>) -> Self {
        let users = ids
            .into_iter()
            .filter_map(|id| UserId::try_from(id.to_owned()).ok());
        let users: BTreeSet<_> = users.map(|user| user.0).collect();
        let lookups = FuturesUnordered::new();
        for user in users.into_iter().take(MOST_NAMES) {
            lookups.push(async move {
                let name = Some(gate.people().live_lookups().name_of(&user).await?);
                Some((user, Named { name, email: None }))
            });
        }
        let in_time = lookups.take_until(tokio::time::sleep(PATIENCE));
        let found: Vec<_> = in_time.collect().await;
        Self(found.into_iter().flatten().collect())
    }

    /// Looks up only those of `ids` who have no recorded name. Of two names, the later counts.
    pub async fn with_recorded(
        gate: &Gate,
        recorded: Vec<(String, Named)>,
        mut ids: Vec<&str>,
    ) -> Self {
        let recorded: HashMap<_, _> = recorded.into_iter().collect();
        ids.retain(|id| !recorded.contains_key(*id));
        let mut people = Self::look_up(gate, ids).await;
        people.0.extend(recorded);
        people
    }

    /// For [`Self::with_recorded`], from entries that come oldest first.
    pub fn named_in<'e>(entries: impl Iterator<Item = &'e Entry>) -> Vec<(String, Named)> {
        entries.flat_map(Entry::named).collect()
    }

    /// Empty if it is not known.
    pub fn name(&self, id: &str) -> String {
        let name = self.0.get(id).and_then(|named| named.name.as_deref());
        pausegate_wire::text::one_line(name.unwrap_or(""))
    }

    pub fn person(&self, id: &str) -> Markup {
        let named = self.0.get(id);
        labelled(
            named.and_then(|it| it.name.as_ref().or(it.email.as_ref())),
            id,
        )
    }

    /// The actor's own record of who they were comes first.
    fn acting(&self, actor: &Actor, id: &str) -> Markup {
        match actor.name.as_ref().or(actor.email.as_ref()) {
            Some(name) => labelled(Some(name), id),
            None => self.person(id),
        }
    }

    pub fn list<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> Markup {
        html! {
            @for (n, id) in ids.into_iter().enumerate() {
                @if n > 0 { ", " }
                (self.person(id))
            }
        }
    }

    pub fn actor(&self, actor: &Actor) -> Markup {
        html! {
            @match (actor.kind, actor.person()) {
                (ActorKind::System | ActorKind::Policy, _) => @match words::non_person(actor) {
                    (what, Some(name)) => { (what) " " span.who { (text::line(name)) } }
                    (what, None) => a.who href=[actor.grant_id().map(super::parts::pause_path)] { (what) },
                },
                (ActorKind::Key, Some(person)) => {
                    (self.acting(actor, person)) span.soft { " with key " (text::line(&actor.id)) }
                }
                (_, Some(person)) => (self.acting(actor, person)),
                (_, None) => (labelled(actor.name.as_ref(), &actor.id)),
            }
        }
    }
}

fn labelled(name: Option<&String>, id: &str) -> Markup {
    html! {
        @match name {
            Some(name) => { span.who { (text::brief(name, 80)) } " " span.id { (text::line(id)) } }
            None => span.who { (text::line(id)) },
        }
    }
}
