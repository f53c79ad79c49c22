//! The people in an entry: what they were called at the time, and finding them by that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Entry;

/// The field of `details` that names those, other than the actor, whom the entry mentions.
pub const PEOPLE: &str = "people";
/// The fields of `details` with the ids of those whose approval the entry is about.
const VOTERS: [&str; 4] = ["approvers", "granted_by", "voter", "votes_voided"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Named {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
}

fn voters(details: &Map<String, Value>) -> impl Iterator<Item = &str> {
    let fields = VOTERS.into_iter().filter_map(|field| details.get(field));
    let ids = fields.flat_map(|value| match value {
        Value::Array(ids) => ids.as_slice(),
        id => std::slice::from_ref(id),
    });
    ids.filter_map(Value::as_str)
}

fn others(details: &Map<String, Value>) -> BTreeMap<String, Named> {
    let people = details.get(PEOPLE);
    (people.and_then(|it| BTreeMap::deserialize(it).ok())).unwrap_or_default()
}

impl Entry {
    /// The Slack ids in `details`: voters, and the requester.
    pub fn mentioned(&self) -> impl Iterator<Item = &str> {
        let requester = self.details.get("requester_match").and_then(Value::as_str);
        voters(&self.details).chain(requester.filter(|it| it.starts_with(['U', 'W'])))
    }

    /// Everyone whom it names, by Slack id.
    pub fn named(&self) -> BTreeMap<String, Named> {
        let mut people = others(&self.details);
        let (name, email) = (self.actor.name.clone(), self.actor.email.clone());
        if let Some(user) = self
            .actor
            .person()
            .filter(|_| name.is_some() || email.is_some())
        {
            people.insert(user.into(), Named { name, email });
        }
        people
    }
}

/// Finds an actor or a voter by any part of their name or address, in any letter case, or by their
/// whole id. No index can answer that, so a search reads every page that its other terms leave.
#[derive(Clone, Debug)]
pub struct PersonQuery {
    words: Vec<String>,
    /// Slack ids and names of keys that match, whatever an entry calls them.
    pub ids: Vec<String>,
}

/// Folds case by way of upper case, so that `ß` matches `SS` and all forms of sigma match.
fn folded(text: &str) -> String {
    let upper = text.chars().flat_map(char::to_uppercase);
    // Turkish `İ` leaves a dot behind.
    let lower = upper.flat_map(char::to_lowercase);
    lower.filter(|letter| *letter != '\u{307}').collect()
}

/// What a search for a person reads of an entry. The rest may be from a newer Pausegate.
#[derive(Deserialize)]
struct Line {
    actor: Who,
    #[serde(default)]
    details: Map<String, Value>,
}

#[derive(Deserialize)]
struct Who {
    id: String,
    slack_user: Option<String>,
    name: Option<String>,
    email: Option<String>,
}

impl PersonQuery {
    pub fn new(text: &str) -> Self {
        let text = text.trim();
        Self {
            words: text.split_whitespace().map(folded).collect(),
            ids: vec![text.into()],
        }
    }

    /// Whether each word is in the name or in the address.
    pub fn fits(&self, name: Option<&str>, email: Option<&str>) -> bool {
        let texts: Vec<_> = name.into_iter().chain(email).map(folded).collect();
        (self.words.iter()).all(|word| texts.iter().any(|text| text.contains(word)))
    }

    pub(super) fn matches(&self, line: &str) -> bool {
        // Looking for the text first spares parsing most lines.
        let marks = [r#""name":"#, r#""email":"#].into_iter();
        if !(marks.chain(self.ids.iter().map(String::as_str))).any(|mark| line.contains(mark)) {
            return false;
        }
        let Ok(Line { actor, details }) = serde_json::from_str(line) else {
            return false;
        };
        let is_wanted = |id: &str| self.ids.iter().any(|wanted| wanted == id);
        let others = others(&details);
        let fits = |it: &Named| self.fits(it.name.as_deref(), it.email.as_deref());
        is_wanted(&actor.id)
            || actor.slack_user.as_deref().is_some_and(is_wanted)
            || self.fits(actor.name.as_deref(), actor.email.as_deref())
            || voters(&details).any(|id| is_wanted(id) || others.get(id).is_some_and(fits))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_case_and_any_part_of_a_name_or_address_fits() {
        let (name, email) = (Some("İpek Strauß-Müller"), Some("ism@example.com"));
        for text in [
            "ipek",
            "MÜLL",
            "strauss",
            " müller  İPEK ",
            "ISM@Example.com",
        ] {
            assert!(PersonQuery::new(text).fits(name, email), "{text}");
        }
        for text in ["ipek jones", "example.org"] {
            assert!(!PersonQuery::new(text).fits(name, email), "{text}");
        }
    }
}
