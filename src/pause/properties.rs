//! Seeded property tests: no order of commands gets an action past its approvers.

use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use pausegate_wire::{json::Raw, time::Time};
use proptest::{
    prelude::*,
    test_runner::{Config as Runs, RngSeed},
};

use super::*;
use crate::{
    audit::{EventName, Surface},
    config::Config,
    policy::{Approver, Via},
    run::Event,
};

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let source = r#"
        signing_key = "unused"
        slack = { bot_token = "unused", signing_secret = "unused" }
        keys = [{ name = "etl", role = "agent", token = "unused" }]
        [[routes]]
        name = "large"
        when = "args.n > 2"
        channel = "C1"
        approvers = ["U9"]
        [[routes]]
        name = "small"
        channel = "C1"
        approvers = ["U0", "U1", "U2", "U3"]
        quorum = 2
        allow_edit = true
        timeout = "100s"
        remind = "20s"
        escalation = [{ approvers = ["U2", "U3", "U4", "U5"], after = "50s", quorum = 3 }]
    "#;
    Config::parse_without_secrets(source, Path::new("test")).unwrap()
});
const REQUESTER: &str = "U0";

#[derive(Clone, Debug)]
enum Step {
    Click {
        user: u8,
        verb: Verb,
        behind: u32,
        edit: Option<u8>,
    },
    AgentTries(Verb),
    Unlist(u8),
    Wait(u64),
    Tick,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let verb = prop_oneof![
        30 => Just(Verb::Approve),
        3 => Just(Verb::Escalate),
        1 => Just(Verb::Deny),
        1 => Just(Verb::Resume),
        1 => Just(Verb::Cancel),
    ];
    let behind = prop_oneof![4 => Just(0), 1 => Just(1)];
    let edit = proptest::option::weighted(0.25, 0..4u8);
    let step = prop_oneof![
        12 => (0..7u8, verb.clone(), behind, edit)
            .prop_map(|(user, verb, behind, edit)| Step::Click { user, verb, behind, edit }),
        1 => verb.prop_map(Step::AgentTries),
        1 => (0..6u8).prop_map(Step::Unlist),
        2 => (1..60u64).prop_map(Step::Wait),
        2 => Just(Step::Tick),
    ];
    proptest::collection::vec(step, 1..30)
}

fn args(n: u8) -> Raw {
    Raw::parse(&format!(r#"{{"n":{n}}}"#)).unwrap()
}

/// Plays the steps, checks every state against a tally kept apart from the code under test, and
/// gives the final status.
fn play(steps: &[Step]) -> Status {
    let route = CONFIG.route("small").unwrap();
    let agent = Caller::owner("etl", Surface::Api);
    let request = StoredRequest {
        run_id: "run".into(),
        summary: "Refund".into(),
        action: Some(StoredAction {
            tool: "refund".into(),
            args: args(0),
        }),
        editable: true,
        requester: Some(REQUESTER.into()),
        ..StoredRequest::default()
    };
    let opening = Opening {
        id: ulid::Ulid::nil(),
        key: "etl",
        route: Some(route),
        ..Opening::default()
    };
    let mut now = Time::from_millis(0);
    let mut pause = Change::open(Arc::new(request), opening, &agent, now).pause;
    let deadline = now + Duration::from_secs(100);
    let mut unlisted = Vec::new();
    let mut said_yes_to: HashMap<(u32, String), BTreeSet<String>> = HashMap::new();
    let mut shown = HashMap::from([(1, (0, args(0)))]);
    let mut endings = 0;

    for step in steps {
        let mut change = Change::of(&pause, now);
        let listed = |user: &str| {
            let entry = Approver::User(user.into());
            let tier = route.tier(pause.state.tier).unwrap();
            (tier.approvers.contains(&entry) && !unlisted.contains(&user.to_owned()))
                .then_some(Via(entry))
        };
        let mut attempt = |caller: &Caller, verdict: Verdict| {
            let person = caller.actor.person().unwrap_or("");
            let access = Access {
                is_unconfirmed: false,
                remembered_at: None,
                approver: Ok(listed(person)),
                is_requester: Ok(person == REQUESTER),
                may_be_requester: Ok(person == REQUESTER),
                is_operator: false,
            };
            let mut tried = change.clone();
            let outcome = permit(caller, &access, verdict.verb, &pause, Some(route))
                .and_then(|why| tried.decide((caller, &why), &verdict, &unlisted, &CONFIG));
            if outcome.is_ok() {
                change = tried;
            }
        };
        match step {
            Step::Click {
                user,
                verb,
                behind,
                edit,
            } => {
                let (user, seen) = (format!("U{user}"), pause.state.revision - behind);
                if let (Verb::Approve, Some((tier, on_card))) = (verb, shown.get(&seen)) {
                    let meant = edit.map_or(on_card.clone(), args).get().to_owned();
                    said_yes_to
                        .entry((*tier, meant))
                        .or_default()
                        .insert(user.clone());
                }
                let verdict = Verdict {
                    revision: Some(seen),
                    args: edit.map(args),
                    ..Verdict::new(*verb)
                };
                attempt(&Caller::slack(&user), verdict);
            }
            Step::AgentTries(verb) => {
                attempt(
                    &agent,
                    Verdict {
                        revision: Some(pause.state.revision),
                        ..Verdict::new(*verb)
                    },
                );
            }
            Step::Unlist(user) => unlisted.push(format!("U{user}")),
            Step::Wait(seconds) => now = now + Duration::from_secs(*seconds),
            Step::Tick => change.tick(Some(route)),
        }

        let after = &change.pause.state;
        if !pause.state.is_pending() {
            assert_eq!(*after, pause.state, "a resolved pause changed");
        } else if after.status == Status::Approved {
            let runs = after
                .decision
                .as_ref()
                .unwrap()
                .args
                .clone()
                .unwrap_or(args(0));
            let tier = route.tier(after.tier).unwrap();
            let entitled = said_yes_to[&(after.tier, runs.get().to_owned())]
                .iter()
                .filter(|user| {
                    let is_listed = tier.approvers.contains(&Approver::User(user.to_string()));
                    is_listed && !unlisted.contains(user) && *user != REQUESTER
                });
            assert!(
                entitled.count() >= tier.quorum as usize,
                "approved without a quorum"
            );
            assert!(now < deadline, "approved after the deadline");
            assert_ne!(runs, args(3), "an edit slipped past a stricter route");
        }
        assert_ne!(after.status, Status::Resumed, "a gate was resumed");
        assert_eq!(after.expires_at, Some(deadline));
        assert!(
            *after == pause.state || !change.entries.is_empty() || after.reminded_at == Some(now)
        );
        let on_card = (after.tier, change.pause.args().unwrap().clone());
        assert_eq!(
            *shown.entry(after.revision).or_insert(on_card.clone()),
            on_card
        );
        let events = change
            .entries
            .iter()
            .filter_map(|entry| Event::of(entry, None));
        endings += events
            .filter(|event| event.kind == EventName::PauseResolved)
            .count();
        pause = change.pause;
    }
    assert_eq!(endings, usize::from(!pause.state.is_pending()));
    pause.state.status
}

#[test]
fn no_order_of_votes_edits_escalations_and_expiry_approves_without_a_quorum() {
    let runs = Runs {
        cases: 1500,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Runs::default()
    };
    let reached = std::cell::RefCell::new(BTreeSet::new());
    let played = proptest::test_runner::TestRunner::new(runs).run(&steps(), |steps| {
        reached.borrow_mut().insert(play(&steps).as_str());
        Ok(())
    });
    played.unwrap();
    let expected = [
        "approved",
        "cancelled",
        "denied",
        "escalated",
        "expired",
        "pending",
    ];
    assert_eq!(reached.into_inner(), BTreeSet::from(expected));
}
