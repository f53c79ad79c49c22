//! Splitting an entry into the facts that stay in the chain and the text that can be erased, and
//! joining the two again. Values are moved as they were written, so no number is rounded.

use std::borrow::Cow;

use pausegate_wire::json;
use serde_json::value::RawValue;

/// Whatever is not listed here is text, so that a new field can be erased without anyone thinking
/// of it.
const FACTS: [&str; 12] = [
    "id",
    "at",
    "event",
    "pause_id",
    "run_id",
    "surface",
    "key",
    "route",
    "policy_hash",
    "tier",
    "revision",
    "slack_message",
];
const ACTOR_FACTS: [&str; 3] = ["kind", "id", "slack_user"];
#[rustfmt::skip]
const DETAIL_FACTS: &[&str] = &[
    // Decisions and grants.
    "again", "approvers", "brief", "cause", "denied_before", "expires_at", "grant", "granted_by",
    "left_out", "quorum", "reason", "remembered_at", "requester_match", "requester_verified", "use",
    "used", "uses", "valid_until", "voter", "votes_voided", "waited_ms", "would",
    // Hand-backs, refusals, messages, sign-ins and logins.
    "acked", "attempt", "claim", "outcome",
    "code", "count", "refused", "verb", "message_id", "messages_dropped",
    "role", "login", "person", "renewed",
    // The log itself.
    "since", "until", "lost_log", "lost_seq", "lost_hash", "token", "seq", "hash", "time", "first",
    "last", "keep_for", "entries", "requests", "erasure", "pauses",
];
const PLAIN_WHYS: [&str; 5] = ["listed", "operator", "owner", "auto", "grant"];
/// Stands in the chain for the id of someone who signed in with only an address.
const ADDRESS: &str = r#""oidc:""#;

/// The members of a JSON object in their order, each as its name and its value's JSON.
#[derive(Default)]
struct Members<'a>(Vec<(Name<'a>, Cow<'a, str>)>);

/// With its quotes.
#[derive(Clone, Copy, PartialEq)]
struct Name<'a>(&'a str);

fn unquoted(json: &str) -> &str {
    json.trim_matches('"')
}

impl<'a> Members<'a> {
    fn of(object: &'a str) -> Option<Self> {
        let json::Members::<&RawValue>(members) = serde_json::from_str(object).ok()?;
        let member =
            |(name, value): (&'a RawValue, &'a RawValue)| (Name(name.get()), value.get().into());
        Some(Self(members.into_iter().map(member).collect()))
    }

    fn push_object(&mut self, name: Name<'a>, object: &Members<'_>) {
        if !object.0.is_empty() {
            self.0.push((name, object.json().into()));
        }
    }

    fn json(&self) -> String {
        let sizes = self.0.iter().map(|(name, it)| name.0.len() + it.len() + 2);
        let mut json = String::with_capacity(sizes.sum::<usize>() + 128);
        json.push('{');
        for (place, (name, value)) in self.0.iter().enumerate() {
            json.extend([if place == 0 { "" } else { "," }, name.0, ":", value]);
        }
        json.push('}');
        json
    }
}

/// An id can be an address, and an object can hold anything.
fn is_plain(value: &str) -> bool {
    !value.contains(['@', '{'])
}

fn is_plain_why(why: &str) -> bool {
    let is_id = |id: &str| id.bytes().all(|byte| byte.is_ascii_alphanumeric());
    PLAIN_WHYS.contains(&why) || why.strip_prefix("group ").is_some_and(is_id)
}

/// The entry's facts, and its text if it has any. Both are JSON objects.
pub(super) fn split(entry: &str) -> (String, Option<String>) {
    let (mut facts, mut text) = (Members::default(), Members::default());
    for (name, value) in Members::of(entry).unwrap_or_default().0 {
        let listed: &[&str] = match unquoted(name.0) {
            "actor" => &ACTOR_FACTS,
            "details" => DETAIL_FACTS,
            _ => &[],
        };
        let inner = (!listed.is_empty()).then(|| Members::of(&value)).flatten();
        if let Some(Members(inner)) = inner {
            let (mut kept, mut apart) = (Members::default(), Members::default());
            for (field, value) in inner {
                if listed.contains(&unquoted(field.0)) && is_plain(&value) {
                    kept.0.push((field, value));
                    continue;
                }
                if (unquoted(name.0), unquoted(field.0)) == ("actor", "id") {
                    kept.0.push((field, ADDRESS.into()));
                }
                apart.0.push((field, value));
            }
            facts.push_object(name, &kept);
            text.push_object(name, &apart);
            continue;
        }
        let is_fact = match unquoted(name.0) {
            "why" => is_plain_why(unquoted(&value)),
            name => FACTS.contains(&name),
        };
        let part = if is_fact { &mut facts } else { &mut text };
        part.0.push((name, value));
    }
    (facts.json(), (!text.0.is_empty()).then(|| text.json()))
}

/// The object with the members of both. Where both have an object of one name, those are joined,
/// and otherwise `text` has the last word.
pub(super) fn join(facts: &str, text: &str) -> Option<String> {
    let mut whole = Members::of(facts)?;
    for (name, value) in Members::of(text)?.0 {
        match whole.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, known)) if known.starts_with('{') => *known = join(known, &value)?.into(),
            Some((_, known)) => *known = value,
            None => whole.0.push((name, value)),
        }
    }
    Some(whole.json())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_listed_facts_stay_and_the_parts_join_again() {
        let entry = json!({
            "id": "1", "event": "pause.approved", "why": "email TEXT@example.com", "novel": "TEXT",
            "actor": {"kind": "key", "id": "oidc:TEXT@example.com", "name": "TEXT"},
            "workflow": "TEXT", "action": {"tool": "TEXT"},
            "details": {
                "quorum": 2, "approvers": ["U1"], "voter": "oidc:TEXT@example.com",
                "grant": {"same": "TEXT"}, "novel": "TEXT",
            },
        });
        let (facts, text) = split(&entry.to_string());
        assert_eq!(
            facts,
            r#"{"id":"1","event":"pause.approved","actor":{"kind":"key","id":"oidc:"},"details":{"quorum":2,"approvers":["U1"]}}"#
        );
        let whole = join(&facts, &text.unwrap()).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&whole).unwrap(), entry);
        assert_eq!(split(r#"{"why":"group S03"}"#).1, None);
    }
}
