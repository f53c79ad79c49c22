//! The promises, as rules over a history. It knows the workload's routes, and nothing of the code.

use std::collections::{HashMap, HashSet};

use crate::{
    harness::*,
    history::{History, text},
    workload::{APPROVERS, checkpoint_of, quorum_of},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Broken {
    RequestLost,
    DecisionLost,
    TwoOutcomes,
    WrongPeople,
    PastDeadline,
    NotHandedBack,
    CardLeftOpen,
    AuditDisagrees,
    AuditDoesNotVerify,
}

const ENDINGS: [&str; 5] = [
    "pause.approved",
    "pause.denied",
    "pause.escalated",
    "pause.expired",
    "pause.cancelled",
];

fn grouped<T>(items: &[T], key: impl Fn(&T) -> String) -> HashMap<String, Vec<&T>> {
    let mut groups: HashMap<_, Vec<_>> = HashMap::new();
    for item in items {
        groups.entry(key(item)).or_default().push(item);
    }
    groups
}

/// Each broken rule, with the pause that breaks it.
pub fn check(history: &History) -> Vec<(Broken, String)> {
    let mut broken = Vec::new();
    let mut require = |holds: bool, rule: Broken, about: &str| {
        if !holds {
            broken.push((rule, about.to_owned()));
        }
    };
    let seen = &history.seen;
    let pauses: HashMap<_, _> = history
        .pauses
        .iter()
        .map(|pause| (text(&pause["id"]), pause))
        .collect();
    let entries = grouped(&history.audit, |entry| text(&entry["pause_id"]));
    let clicks = grouped(&seen.clicks, |click| click.pause.clone());
    let handed_back = grouped(&seen.handed_back, |(id, _)| id.clone());

    for created in &seen.created {
        let id = text(&created["id"]);
        require(pauses.contains_key(&id), Broken::RequestLost, &id);
    }
    for (run, made) in grouped(&history.pauses, |pause| text(&pause["run_id"])) {
        require(made.len() == 1, Broken::TwoOutcomes, &run);
    }
    for (id, status) in &seen.outcomes {
        require(
            pauses
                .get(id)
                .is_some_and(|pause| pause["status"] == *status),
            Broken::DecisionLost,
            id,
        );
    }
    for click in seen.clicks.iter().filter(|click| click.acknowledged) {
        let mut about = entries.get(&click.pause).into_iter().flatten();
        require(
            about.any(|entry| entry["actor"]["id"] == click.user),
            Broken::DecisionLost,
            &click.pause,
        );
    }

    for (id, pause) in &pauses {
        let (status, decision) = (text(&pause["status"]), &pause["decision"]);
        let said = |user: &str, verb: &str| {
            let mut sent = clicks.get(id).into_iter().flatten();
            APPROVERS.contains(&user) && sent.any(|click| click.user == user && click.verb == verb)
        };
        let voters: HashSet<_> = pause["votes"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|vote| text(&vote["id"]))
            .collect();
        let by = text(&decision["by"]["id"]);
        let right_people = match &*status {
            "approved" => {
                voters.len() >= quorum_of(pause)
                    && voters.iter().all(|voter| said(voter, "approve"))
            }
            "denied" => said(&by, "deny"),
            "escalated" => said(&by, "escalate"),
            "expired" => by == "system",
            _ => by == keys::AGENT,
        };
        require(right_people, Broken::WrongPeople, id);
        let is_late = text(&decision["at"]) >= text(&pause["expires_at"]);
        require(is_late == (status == "expired"), Broken::PastDeadline, id);

        let parcels = handed_back.get(id).map_or(&[][..], Vec::as_slice);
        let intact = parcels
            .iter()
            .all(|(_, checkpoint)| *checkpoint == checkpoint_of(&text(&pause["run_id"])));
        require(
            !parcels.is_empty() && intact && pause["handback"]["state"] == "done",
            Broken::NotHandedBack,
            id,
        );

        let of = |events: &[&str]| -> Vec<_> {
            let about = entries.get(id).into_iter().flatten();
            about
                .filter(|entry| events.iter().any(|event| entry["event"] == *event))
                .collect()
        };
        let endings = of(&ENDINGS);
        require(endings.len() <= 1, Broken::TwoOutcomes, id);
        let agrees = endings.first().is_some_and(|entry| {
            entry["event"] == format!("pause.{status}") && entry["actor"] == decision["by"]
        });
        require(
            agrees && of(&["pause.requested"]).len() == 1 && of(&["handback.done"]).len() == 1,
            Broken::AuditDisagrees,
            id,
        );
    }

    for id in entries.keys().filter(|id| !id.is_empty()) {
        require(pauses.contains_key(id), Broken::AuditDisagrees, id);
    }
    for id in &history.open_cards {
        require(false, Broken::CardLeftOpen, id);
    }
    require(
        history.audit_verifies,
        Broken::AuditDoesNotVerify,
        "the export",
    );
    broken
}
