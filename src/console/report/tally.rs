//! Counts a period's entries as they stream by, in memory that does not grow with their number.

use std::collections::{BTreeMap, VecDeque};

use pausegate_wire::{text::shortened, time::Time};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::waits::Waits;
use crate::{
    audit::{Actor, Entry, EventName, Named, Would},
    console::view::events,
    pause::Status,
};

/// Distinct people, routes or pairs of them that one table can hold.
pub const MOST_NAMES: usize = 2000;
const REFUSALS_KEPT: usize = 10;

/// The upper end of each band, in seconds.
pub const BANDS: [(u64, &str); 6] = [
    (60, "Under 1 minute"),
    (300, "1 to 5 minutes"),
    (900, "5 to 15 minutes"),
    (3600, "15 to 60 minutes"),
    (4 * 3600, "1 to 4 hours"),
    (u64::MAX, "Over 4 hours"),
];

/// The series of every plot, each with its colour.
pub const SERIES: [(&str, &str); 5] = [
    ("good", "Approved or resumed"),
    ("bad", "Denied"),
    ("info", "Escalated"),
    ("warn", "Expired"),
    ("plain", "Cancelled"),
];

/// In the order of [`SERIES`].
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Outcomes(pub [u64; 5]);

impl Outcomes {
    fn add(&mut self, status: Status) {
        let [allowed, denied, escalated, expired, cancelled] = &mut self.0;
        *match status {
            Status::Approved | Status::Resumed => allowed,
            Status::Denied => denied,
            Status::Escalated => escalated,
            Status::Expired => expired,
            Status::Cancelled => cancelled,
            Status::Pending => return,
        } += 1;
    }

    fn merge(&mut self, other: Self) {
        self.0
            .iter_mut()
            .zip(other.0)
            .for_each(|(own, other)| *own += other);
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

/// A person, and the list that let them approve.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Grant {
    pub person: String,
    pub route: String,
    pub tier: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Approvals {
    pub count: u64,
    pub last_at: Time,
    pub last_pause: Option<Ulid>,
}

/// What people made of one tool's requests.
#[derive(Default, Serialize, Deserialize)]
pub struct ToolVerdicts {
    pub approved: u64,
    pub edited: u64,
    pub refused: u64,
    pub waits: Waits,
}

#[derive(Serialize, Deserialize)]
pub struct Refused {
    pub at: Time,
    pub actor: Actor,
    pub pause: Option<Ulid>,
    pub summary: String,
    pub why: String,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub requested: u64,
    pub outcomes: Outcomes,
    /// By the start of each column of the plot.
    pub over_time: BTreeMap<Time, Outcomes>,
    pub bands: [u64; BANDS.len()],
    pub waits: Waits,
    pub by_tool: BTreeMap<String, ToolVerdicts>,
    pub by_person: BTreeMap<String, Outcomes>,
    /// What those people were last called, for when they have left.
    #[serde(default)]
    pub names: BTreeMap<String, Named>,
    pub by_route: BTreeMap<String, Outcomes>,
    /// JSON has no such keys, so a summary stores this as a list beside the rest.
    #[serde(skip)]
    pub approvals: BTreeMap<Grant, Approvals>,
    /// Watched calls, by route.
    #[serde(default)]
    pub watched: BTreeMap<String, BTreeMap<Would, u64>>,
    pub refusals: u64,
    /// Oldest first.
    pub last_refusals: VecDeque<Refused>,
    /// Some table met more than [`MOST_NAMES`] names, and left the rest out.
    pub is_crowded: bool,
}

fn slot<'t, K: Ord, V: Default>(
    table: &'t mut BTreeMap<K, V>,
    name: K,
    is_crowded: &mut bool,
) -> Option<&'t mut V> {
    let has_room = table.len() < MOST_NAMES || table.contains_key(&name);
    *is_crowded |= !has_room;
    has_room.then(|| table.entry(name).or_default())
}

impl Tally {
    pub fn new(columns: impl IntoIterator<Item = Time>) -> Self {
        let columns = columns.into_iter();
        Self {
            over_time: columns.map(|start| (start, Outcomes::default())).collect(),
            ..Self::default()
        }
    }

    pub fn add(&mut self, entry: &Entry) {
        self.add_to_tool(entry);
        match (&entry.event, events::outcome(entry)) {
            (_, Some(status)) => self.add_outcome(entry, status),
            (EventName::PauseRequested, _) => self.requested += 1,
            _ if events::is_new_vote(entry) => self.add_verdict(entry, Status::Approved),
            (EventName::PauseTierRaised, _) => self.add_verdict(entry, Status::Escalated),
            (EventName::RequestWatched, _) => self.add_watched(entry),
            (EventName::DecisionRefused, _) => self.add_refusal(entry),
            _ => {}
        }
    }

    /// Adds the tally of the entries that follow those counted so far. Each of its columns must lie
    /// within one of ours.
    pub fn merge(&mut self, later: Self) {
        let is_crowded = &mut self.is_crowded;
        *is_crowded |= later.is_crowded;
        self.requested += later.requested;
        self.refusals += later.refusals;
        self.outcomes.merge(later.outcomes);
        self.waits.merge(later.waits);
        self.bands
            .iter_mut()
            .zip(later.bands)
            .for_each(|(own, other)| *own += other);
        for (start, counts) in later.over_time {
            if let Some((_, column)) = self.over_time.range_mut(..=start).next_back() {
                column.merge(counts);
            }
        }
        for (table, later) in [
            (&mut self.by_person, later.by_person),
            (&mut self.by_route, later.by_route),
        ] {
            for (name, counts) in later {
                if let Some(own) = slot(table, name, is_crowded) {
                    own.merge(counts);
                }
            }
        }
        let names = later.names.into_iter();
        self.names
            .extend(names.filter(|(id, _)| self.by_person.contains_key(id)));
        for (name, tool) in later.by_tool {
            if let Some(own) = slot(&mut self.by_tool, name, is_crowded) {
                own.approved += tool.approved;
                own.edited += tool.edited;
                own.refused += tool.refused;
                own.waits.merge(tool.waits);
            }
        }
        for (route, counts) in later.watched {
            if let Some(own) = slot(&mut self.watched, route, is_crowded) {
                for (would, count) in counts {
                    *own.entry(would).or_default() += count;
                }
            }
        }
        for (grant, given) in later.approvals {
            if let Some(own) = slot(&mut self.approvals, grant, is_crowded) {
                *own = Approvals {
                    count: own.count + given.count,
                    ..given
                };
            }
        }
        self.last_refusals.extend(later.last_refusals);
        self.last_refusals
            .drain(..self.last_refusals.len().saturating_sub(REFUSALS_KEPT));
    }

    fn add_outcome(&mut self, entry: &Entry, status: Status) {
        self.outcomes.add(status);
        if let Some((_, column)) = self.over_time.range_mut(..=entry.at).next_back() {
            column.add(status);
        }
        let route = entry.route.clone().unwrap_or_default();
        if let Some(counts) = slot(&mut self.by_route, route, &mut self.is_crowded) {
            counts.add(status);
        }
        self.add_verdict(entry, status);
        let waited = entry.details.get("waited_ms").and_then(|ms| ms.as_u64());
        if let Some(millis) = waited.filter(|_| approver(entry).is_some()) {
            self.waits.add(millis);
            let mut bands = BANDS.iter().zip(&mut self.bands);
            if let Some((_, count)) = bands.find(|((end, _), _)| millis / 1000 < *end) {
                *count += 1;
            }
        }
    }

    fn add_verdict(&mut self, entry: &Entry, status: Status) {
        let Some(person) = approver(entry) else {
            return;
        };
        if let Some(counts) = slot(&mut self.by_person, person.into(), &mut self.is_crowded) {
            counts.add(status);
            self.names.extend(entry.named().remove_entry(person));
        }
        if status != Status::Approved {
            return;
        }
        let grant = Grant {
            person: person.into(),
            route: entry.route.clone().unwrap_or_default(),
            tier: entry.tier.unwrap_or(0),
        };
        if let Some(given) = slot(&mut self.approvals, grant, &mut self.is_crowded) {
            given.count += 1;
            (given.last_at, given.last_pause) = (entry.at, entry.pause_id);
        }
    }

    fn add_to_tool(&mut self, entry: &Entry) {
        use EventName::{PauseApproved, PauseDenied, PauseEdited, PauseEscalated, PauseTierRaised};
        let is_verdict = matches!(
            entry.event,
            PauseApproved | PauseDenied | PauseEdited | PauseEscalated | PauseTierRaised
        );
        let action = entry
            .action
            .as_ref()
            .filter(|_| is_verdict && approver(entry).is_some());
        let Some(tool) = action
            .and_then(|action| slot(&mut self.by_tool, action.tool.clone(), &mut self.is_crowded))
        else {
            return;
        };
        *match entry.event {
            PauseApproved => &mut tool.approved,
            PauseEdited => &mut tool.edited,
            _ => &mut tool.refused,
        } += 1;
        if let Some(millis) = entry.details.get("waited_ms").and_then(|ms| ms.as_u64()) {
            tool.waits.add(millis);
        }
    }

    fn add_watched(&mut self, entry: &Entry) {
        let route = entry.route.clone().unwrap_or_default();
        let counts = slot(&mut self.watched, route, &mut self.is_crowded);
        if let Some((counts, would)) = counts.zip(entry.would()) {
            *counts.entry(would).or_default() += 1;
        }
    }

    fn add_refusal(&mut self, entry: &Entry) {
        self.refusals += 1;
        if self.last_refusals.len() == REFUSALS_KEPT {
            self.last_refusals.pop_front();
        }
        let short = |text: &Option<String>| shortened(text.as_deref().unwrap_or(""), 200).into();
        self.last_refusals.push_back(Refused {
            at: entry.at,
            actor: entry.actor.clone(),
            pause: entry.pause_id,
            summary: short(&entry.summary.clone().or_else(|| entry.run_id.clone())),
            why: short(&entry.why),
        });
    }
}

/// The person, if they acted as an approver: ending a hold or withdrawing a request is not that.
fn approver(entry: &Entry) -> Option<&str> {
    (entry.actor.person()).filter(|_| entry.why.as_deref() != Some("operator"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::{ActorKind, Surface};

    fn approval(person: &str, waited_ms: u64) -> Entry {
        let actor = Actor::new(ActorKind::Slack, person);
        let mut entry = Entry::new(
            EventName::PauseApproved,
            actor,
            Surface::Slack,
            Time::default(),
        );
        entry.detail("waited_ms", waited_ms);
        entry
    }

    #[test]
    fn waits_are_within_one_percent_and_tables_stay_bounded() {
        let mut tally = Tally::new([Time::default()]);
        for n in 1..=10_000 {
            tally.add(&approval(&format!("U{n}"), n * 1000));
        }
        for (share, seconds) in [(0.5, 5000.0), (0.9, 9000.0)] {
            let found = tally.waits.at(share).unwrap().as_secs_f64();
            assert!((found / seconds - 1.0).abs() < 0.01, "{found}");
        }
        assert_eq!(tally.bands, [59, 240, 600, 2700, 6401, 0]);
        assert_eq!(tally.outcomes.total(), 10_000);
        assert_eq!(tally.approvals.len(), MOST_NAMES);
        assert!(tally.is_crowded);
    }
}
