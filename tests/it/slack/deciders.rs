//! Who decides: routes, lists, lookups, quorums and reloads.

use futures::future::join_all;

use super::*;

crate::over_both_transports!(
    groups_and_emails_admit_only_active_members,
    a_quorum_counts_distinct_people_and_one_deny_ends_it,
);

#[tokio::test]
async fn conditions_and_hours_choose_the_channel() {
    let now = jiff::Timestamp::now().in_tz("Asia/Singapore").unwrap();
    let hours = |from: i8, to: i8| {
        let (from, to) = ((now.hour() + from) % 24, (now.hour() + to) % 24);
        format!("hours = {{ zone = 'Asia/Singapore', from = '{from:02}:00', to = '{to:02}:00' }}")
    };
    let (asleep, awake) = (hours(6, 12), hours(22, 3));
    let routes = format!(
        "[[routes]]\nname = 'tiny'\nwhen = 'args.amount < 5'\nauto = 'approve'\n\
         [[routes]]\nname = 'large'\nwhen = 'args.amount > 500'\nchannel = 'C0FINANCE'\napprovers = ['U02BOB']\n\
         [[routes]]\nname = 'asleep'\n{asleep}\nchannel = 'C0APPROVALS'\napprovers = ['U01ALICE']\n\
         [[routes]]\nname = 'awake'\n{awake}\nchannel = 'C0LEADS'\napprovers = ['U03CAROL']"
    );
    let app = App::setup().routes(&routes).start().await;

    let tiny = app.create(refund(json!({"amount": 1}))).await;
    let mut as_text = refund(json!({"amount": "900"}));
    as_text["run_id"] = json!("r");
    let problem = (app.agent().post("/v1/pauses", as_text).await).problem(422, "policy_error");
    assert_says(problem["detail"].as_str().unwrap(), &["tiny"]);
    let (large, card) = ask(&app, refund(json!({"amount": 500.5}))).await;
    assert_eq!(card.channel, FINANCE);
    app.click(CAROL, &card, "approve").await;
    told(&app, CAROL, &["Who can decide: <@U02BOB>."]).await;
    assert_pending(&app, &large).await;
    assert_eq!(
        ask(&app, refund(json!({"amount": 500}))).await.1.channel,
        LEADS
    );

    let auto = audited(&app, &tiny, "pause.approved").await;
    assert_eq!(auto["actor"], json!({"kind": "policy", "id": "tiny"}));
    assert_eq!(app.slack.messages(Message::is_post).len(), 2);
}

async fn groups_and_emails_admit_only_active_members(transport: Transport) {
    let approvers = "['S03FINANCE', 'Carol@example.com', 'oscar@example.com', 'gone@example.com']";
    let setup = route(&format!("approvers = {approvers}")).transport(transport);
    let app = setup.start().await;
    app.slack.set_group(FINANCE_GROUP, &[ALICE, BOB, OSCAR]);
    app.slack.edit_user(BOB, |bob| bob.deactivated = true);
    let (id, card) = ask(&app, json!({})).await;
    for user in [BOB, OSCAR, MALLORY] {
        app.click(user, &card, "approve").await;
        told(
            &app,
            user,
            &["not among the approvers", "<!subteam^S03FINANCE>"],
        )
        .await;
    }
    assert_pending(&app, &id).await;
    for (user, why) in [
        (ALICE, "group S03FINANCE"),
        (CAROL, "email carol@example.com"),
    ] {
        let (id, card) = ask(&app, json!({})).await;
        app.click(user, &card, "approve").await;
        assert_eq!(audited(&app, &id, "pause.approved").await["why"], why);
    }
}

#[tokio::test]
async fn a_failed_lookup_refuses_and_is_not_remembered() {
    let app = route("approvers = ['S03FINANCE']").start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.slack
        .inject(Fault::server_error("usergroups.users.list"));
    app.click(ALICE, &card, "approve").await;
    told(&app, ALICE, &["could not be checked", "try again"]).await;
    assert_pending(&app, &id).await;
    app.slack.clear_faults();
    app.click(ALICE, &card, "approve").await;
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn a_slow_lookup_is_asked_once_and_serves_the_next_click() {
    let app = route("approvers = ['S03FINANCE']")
        .toml("slack.timeout = 60")
        .start()
        .await;
    let (id, card) = ask(&app, json!({})).await;
    app.slack.inject(Fault::hold("usergroups.users.list"));
    join_all([ALICE, BOB].map(|user| app.click(user, &card, "approve"))).await;
    told(&app, ALICE, &["did not answer in time"]).await;
    assert_pending(&app, &id).await;
    app.slack.clear_faults();
    app.click(ALICE, &card, "approve").await;
    app.wait_status(&id, "approved").await;
    assert_eq!(app.slack.calls("usergroups.users.list").len(), 1);
}

#[tokio::test]
async fn a_reload_during_a_lookup_applies_to_that_click() {
    let setup = route("approvers = ['S03FINANCE']").toml("slack.timeout = 60");
    let mut app = setup.start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.slack.inject(Fault::hold("usergroups.users.list"));
    let alice = app.slack.person(ALICE);
    let click = tokio::spawn(async move { alice.click(&card, "approve").await });
    let asked = app.slack.wait_calls("usergroups.users.list", 1).await;
    asked.unwrap();
    app.reload(|setup| setup.routes(&route_toml("approvers = ['U03CAROL']")))
        .await;
    app.slack.clear_faults();
    click.await.unwrap().unwrap();

    assert_pending(&app, &id).await;
    audited(&app, &id, "decision.refused").await;
}

#[tokio::test]
async fn an_answer_past_its_time_is_not_used_even_if_slack_is_down() {
    let setup = route("approvers = ['S03FINANCE']").toml("slack.directory_cache = 0.2");
    let app = setup.start().await;
    let (_, first) = ask(&app, json!({})).await;
    let (id, second) = ask(&app, json!({})).await;
    app.click(ALICE, &first, "approve").await;
    app.slack
        .inject(Fault::server_error("usergroups.users.list"));
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    app.click(ALICE, &second, "approve").await;
    told(&app, ALICE, &["could not be checked"]).await;
    assert_pending(&app, &id).await;
}

async fn a_quorum_counts_distinct_people_and_one_deny_ends_it(transport: Transport) {
    let setup = route("approvers = ['U01ALICE', 'alice@example.com', 'U02BOB']\nquorum = 2");
    let app = setup.transport(transport).start().await;
    for (second, status, outcome) in [
        (
            "approve",
            "approved",
            "*Approved* by <@U01ALICE>, <@U02BOB>",
        ),
        ("deny", "denied", "*Denied* by <@U02BOB>"),
    ] {
        let (id, card) = ask(&app, json!({})).await;
        assert!(card.contains("0 of 2 approvals"));
        app.click(ALICE, &card, "approve").await;
        card_saying(&app, &id, "1 of 2 approvals: <@U01ALICE>").await;
        app.click(ALICE, &card, "approve").await;
        told(&app, ALICE, &["already counted", "1 of 2"]).await;
        assert_pending(&app, &id).await;
        app.click(BOB, &card, second).await;
        app.wait_status(&id, status).await;
        assert!(app.closed_card(&id).await.contains(outcome));
    }
}

#[tokio::test]
async fn earlier_voters_are_checked_again() {
    let setup = route("approvers = ['S03FINANCE']\nquorum = 2").toml("slack.directory_cache = 0");
    let app = setup.start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.click(ALICE, &card, "approve").await;
    app.slack.set_group(FINANCE_GROUP, &[BOB, CAROL]);
    app.click(BOB, &card, "approve").await;
    assert_pending(&app, &id).await;
    card_saying(&app, &id, "1 of 2 approvals: <@U02BOB>").await;
    app.click(CAROL, &card, "approve").await;
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn a_requester_approves_their_own_only_where_the_route_allows() {
    let mut app = App::start().await;
    let mut asked = Vec::new();
    for requester in [ALICE, "alice@example.com"] {
        let (id, card) = ask(&app, json!({"requester": requester})).await;
        app.click(ALICE, &card, "approve").await;
        let others = "Who can decide: <@U02BOB>.";
        told(&app, ALICE, &["cannot approve their own", others]).await;
        assert_pending(&app, &id).await;
        asked.push((id, card));
    }
    let allowing = route_toml("approvers = ['U01ALICE']\nallow_self_approval = true");
    app.reload(|it| it.routes(&allowing)).await;
    for (id, card) in asked {
        app.click(ALICE, &card, "approve").await;
        app.wait_status(&id, "approved").await;
    }
}

#[tokio::test]
async fn a_reload_binds_pauses_that_are_already_pending() {
    let mut app = App::start().await;
    let (id, card) = ask(&app, json!({})).await;
    let (orphan, orphan_card) = ask(&app, json!({})).await;
    let only_bob = route_toml("approvers = ['U02BOB']");
    app.reload(|it| it.routes(&only_bob)).await;
    app.click(ALICE, &card, "approve").await;
    told(&app, ALICE, &["Who can decide: <@U02BOB>."]).await;

    app.rewrite_config(|it| it.routes(&route_toml("approvers = ['@alice']")));
    app.wait_log("Copy member ID").await;
    app.click(BOB, &card, "approve").await;
    app.wait_status(&id, "approved").await;

    app.rewrite_config(|it| it.routes(&only_bob.replace("default", "renamed")));
    component(&app, "config", true, "").await;
    app.click(BOB, &orphan_card, "approve").await;
    told(&app, BOB, &["restore its route, or cancel it"]).await;
    assert_pending(&app, &orphan).await;
}
