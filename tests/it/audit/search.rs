use super::*;

/// Random searches, in small pages, must give what filtering the export gives.
pub async fn agrees_with_the_export(app: &App, hours: i64) {
    let all = verified(app, "").await;
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..24 {
        let like = &all[random.usize(..hours as usize)];
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        let mut expected: Vec<_> = all.clone();
        for (name, pointer, one_in) in [
            ("pause_id", "/pause_id", 8),
            ("run_id", "/run_id", 4),
            ("actor", "/actor/id", 3),
            ("event", "/event", 3),
            ("tool", "/action/tool", 3),
        ] {
            if random.u8(..one_in) == 0 {
                query.append_pair(name, like.pointer(pointer).unwrap().as_str().unwrap());
                expected.retain(|entry| entry.pointer(pointer) == like.pointer(pointer));
            }
        }
        let middle = random.i64(0..hours);
        for (name, time, is_kept_after) in [
            ("since", hour(middle - random.i64(0..120)), true),
            ("until", hour(middle + random.i64(1..120)), false),
        ] {
            if random.bool() {
                let time = time.to_string();
                query.append_pair(name, &time);
                expected.retain(|entry| (entry["at"].as_str().unwrap() >= &*time) == is_kept_after);
            }
        }
        if random.bool() {
            query.append_pair("order", "newest");
            expected.reverse();
        }
        let limit = (expected.len() / random.usize(1..5)).max(1);
        let query = query.append_pair("limit", &limit.to_string()).finish();
        let found = find(app, &query).await;
        assert_eq!(seqs(&found), seqs(&expected), "{query}");
        assert_eq!(found, expected);
    }
}

#[tokio::test]
async fn every_mix_of_filters_finds_exactly_its_entries() {
    agrees_with_the_export(&with_past(App::setup(), 320).await, 320).await;
}

#[tokio::test]
async fn a_late_entry_is_found_by_its_own_time() {
    let app = with_past(App::setup(), 120).await;
    // The 51st entry opens a page, and is from hour 47.
    let query = format!("since={}&until={}", hour(47), hour(48));
    assert_eq!(seqs(&find(&app, &query).await), [48, 51]);
    let day = "since=2020-01-02&until=2020-01-02T10:00:00+08:00";
    assert_eq!(seqs(&find(&app, day).await), [25, 26]);
}

#[tokio::test]
async fn a_person_is_found_in_slack_behind_a_key_and_as_a_voter() {
    let routes = "[[routes]]\nname = 'two'\nchannel = 'C0APPROVALS'\n\
                  approvers = ['U01ALICE', 'U02BOB']\nquorum = 2";
    let app = App::setup().routes(routes).start().await;
    let id = app.create(json!({})).await;
    let approve = format!("/v1/pauses/{id}/approve");
    (app.operator().post(&approve, json!({"revision": 1})).await).expect(200);
    app.click(BOB, &app.card(&id).await, "approve").await;
    app.wait_status(&id, "approved").await;

    for (actor, expected) in [
        (ALICE, json!(["pause.voted", "pause.approved"])),
        (keys::OPERATOR, json!(["pause.voted"])),
        (BOB, json!(["pause.approved"])),
        (MALLORY, json!([])),
    ] {
        let found = find(&app, &format!("actor={actor}")).await;
        let events: Value = found.iter().map(|entry| entry["event"].clone()).collect();
        assert_eq!(events, expected, "{actor}");
    }
}

#[tokio::test]
async fn a_read_on_any_replica_has_all_that_was_acknowledged() {
    let app = App::setup().replicas(2).start().await;
    hold_sealing(&app).await;
    for _ in 0..5 {
        let id = app.create(json!({})).await;
        let path = format!("/v1/audit?pause_id={id}&event=pause.requested");
        assert_eq!(app.auditor().on(1).list(&path).await.len(), 1);
    }
}

#[tokio::test]
async fn only_auditors_and_operators_read_and_bad_input_is_named() {
    let app = App::start().await;
    for path in ["/v1/audit", "/v1/audit/export", "/v1/audit/checkpoint"] {
        app.anonymous().get(path).await.problem(401, "unauthorized");
        app.agent().get(path).await.problem(403, "not_allowed");
        assert_eq!(app.unbound_operator().get(path).await.status, 200);
    }
    for (query, field) in [
        ("?pause_id=01J", "pause_id"),
        ("?since=yesterday", "since"),
        ("?since=2030-01-02&until=2030-01-02", "until"),
        ("?order=random", "order"),
        ("?cursor=-1", "cursor"),
        ("?limit=0", "limit"),
        ("?person=+", "person"),
        ("?who=U1", "who"),
        ("/export?format=xlsx", "format"),
        ("/export?actor=U1", "actor"),
    ] {
        let reply = app.auditor().get(&format!("/v1/audit{query}")).await;
        assert_eq!(reply.problem(422, "invalid_request")["field"], field);
    }
    for query in [
        "cursor=18446744073709551615",
        "cursor=0&order=newest",
        "since=9999-01-01",
        "until=0001-01-01",
    ] {
        let page = app.auditor().get(&format!("/v1/audit?{query}")).await;
        assert_eq!(page.expect(200), json!({"items": [], "next_cursor": null}));
    }
}

#[tokio::test]
async fn the_command_lists_a_safe_table_or_json() {
    let app = App::start().await;
    let id = app.create(json!({"summary": "Drop\u{1b}[2J\nall"})).await;
    let list = [
        "audit",
        "list",
        "--pause-id",
        &id,
        "--event",
        "pause.requested",
    ];
    let table = app.cli(keys::AUDITOR, &list).await.expect(0).stdout;
    assert_eq!(table.lines().count(), 2, "{table}");
    assert!(table.contains("Drop[U+001B][2J\\nall") && table.contains(keys::AGENT));

    let newest = ["audit", "list", "--newest", "--all", "--json"];
    let page: Value =
        serde_json::from_str(&app.cli(keys::AUDITOR, &newest).await.expect(0).stdout).unwrap();
    let listed = seqs(page["items"].as_array().unwrap());
    assert!(listed.ends_with(&[2, 1]), "{listed:?}");
    let refused = app.cli(keys::AGENT, &list).await.expect(1);
    assert!(refused.stderr.contains("auditor or operator key"));
}
