//! Approvers are told of a request, and not a hundred times.

use futures::future::join_all;

use super::*;

async fn create_many(app: &App, count: usize, request: Value) {
    let ids = join_all((0..count).map(|_| app.create(request.clone()))).await;
    join_all(ids.iter().map(|id| wait_card_state(app, id, "posted"))).await;
}

#[tokio::test]
async fn the_first_card_notifies_everyone_who_can_approve_it() {
    let app = route("approvers = ['S03FINANCE', 'carol@example.com', 'U07DANA']")
        .start()
        .await;
    let (_, card) = ask(&app, json!({})).await;
    assert_eq!(card.notified, [ALICE, BOB, CAROL, DANA]);
    assert!(card.contains("*Approval needed* from <!subteam^S03FINANCE>, <@U03CAROL>, <@U07DANA>"));

    let (_, card) = ask(&app, json!({"requester": "alice+ci@example.com"})).await;
    assert_eq!(card.notified, [BOB, CAROL, DANA]);
    settled(&app).await;
    assert!(all_direct(&app).is_empty());
}

#[tokio::test]
async fn notify_none_names_the_approvers_and_notifies_nobody() {
    let app = route("approvers = ['S03FINANCE', 'U03CAROL']\nnotify = 'none'")
        .start()
        .await;
    app.slack
        .edit_user(CAROL, |it| it.name = "Carol `<!here>".into());
    let (id, card) = ask(&app, json!({"requester": DANA})).await;
    assert_says(card.visible_text(), &["from `@finance`, `Carol '"]);
    assert!(card.mentions().is_empty());
    app.click(CAROL, &card, "approve").await;
    app.closed_card(&id).await;
    settled(&app).await;
    assert!(app.slack.messages(|it| !it.notified.is_empty()).is_empty());
}

#[tokio::test]
async fn direct_copies_are_live_and_close_together_across_a_crash() {
    let setup = route("approvers = ['S03FINANCE', 'carol@example.com']\nnotify = 'dm'\nquorum = 2");
    let mut app = setup.start().await;
    app.slack
        .set_group(FINANCE_GROUP, &[ALICE, BOB, DANA, OSCAR]);
    let id = app.create(json!({"requester": "dana@example.com"})).await;
    settled(&app).await;
    let mut copies: Vec<_> = all_direct(&app).into_iter().map(|it| it.channel).collect();
    copies.sort();
    assert_eq!(
        copies,
        ["DU01ALICE", "DU02BOB", "DU03CAROL"],
        "no requester, and no outsider"
    );

    app.click(
        ALICE,
        &direct(&app, ALICE, Message::is_open).await,
        "approve",
    )
    .await;
    let copy = direct(&app, BOB, |it| it.contains("1 of 2 approvals")).await;
    app.kill(0);
    app.restart(0).await;
    app.click(BOB, &copy, "approve").await;
    app.wait_status(&id, "approved").await;
    app.closed_card(&id).await;
    let cards = app.slack.cards(&id);
    assert_eq!(cards.len(), 4);
    assert!(cards.iter().all(|card| card.contains("*Approved*")));
}

#[tokio::test]
async fn escalating_closes_the_copies_and_sends_the_next_tier_its_own() {
    let setup = route(
        "approvers = ['U01ALICE']\nnotify = 'dm'\nescalation = [{ approvers = ['U03CAROL'] }]",
    );
    let app = setup.start().await;
    let id = app.create(json!({})).await;
    let first = direct(&app, ALICE, Message::is_open).await;
    app.click(ALICE, &first, "escalate").await;
    direct(&app, ALICE, |it| {
        it.contains("*Escalated*") && !it.is_open()
    })
    .await;
    app.click(ALICE, &first, "approve").await;
    told(&app, ALICE, &["already escalated"]).await;
    app.click(CAROL, &direct(&app, CAROL, Message::is_open).await, "deny")
        .await;
    app.wait_status(&id, "denied").await;
    app.closed_card(&id).await;
}

#[tokio::test]
async fn a_direct_copy_does_not_stand_in_for_a_card_that_failed() {
    let app = route("approvers = ['U01ALICE', 'U02BOB']\nnotify = 'dm'\nquorum = 2")
        .start()
        .await;
    app.slack
        .edit_channel(APPROVALS, |it| it.bot_is_member = false);
    app.slack
        .inject(Fault::fail_after_effect(POST).in_channel(ALICE).times(1));
    let id = app.create(json!({})).await;
    wait_card_state(&app, &id, "failed").await;
    app.click(
        ALICE,
        &direct(&app, ALICE, Message::is_open).await,
        "approve",
    )
    .await;
    app.slack
        .edit_channel(APPROVALS, |it| it.bot_is_member = true);
    let card = app
        .slack
        .wait_card(&id, |it| it.channel == APPROVALS)
        .await
        .unwrap();
    app.click(BOB, &card, "approve").await;
    app.closed_card(&id).await;
}

#[tokio::test]
async fn a_burst_notifies_five_times_and_silences_no_other_key() {
    let setup = route("approvers = ['U01ALICE']\nnotify = 'dm'").toml("slack.burst_window = '1h'");
    let app = setup.start().await;
    create_many(&app, 30, json!({})).await;
    settled(&app).await;
    let in_channel = app.slack.messages(|it| it.channel == APPROVALS);
    let (loud, quiet): (Vec<_>, Vec<_>) = in_channel.iter().partition(|it| it.notified == [ALICE]);
    assert_eq!(
        (loud.len(), quiet.len(), all_direct(&app).len()),
        (5, 25, 5)
    );
    assert!(quiet.iter().all(|card| card.contains("from `Alice`")));

    let request = json!({"run_id": "other", "summary": "From another key"});
    app.other_agent()
        .post("/v1/pauses", request)
        .await
        .expect(201);
    let other = app
        .slack
        .wait_message(|it| it.channel == APPROVALS && it.contains("another key"));
    assert_eq!(other.await.unwrap().notified, [ALICE]);
}

#[tokio::test]
async fn a_digest_tells_of_the_rest_of_a_burst() {
    let setup = route("approvers = ['U01ALICE']\nnotify = 'dm'").toml("slack.burst_window = '1h'");
    let mut app = setup.start().await;
    create_many(&app, 7, json!({})).await;
    // A deadline this near brings the digest forward, and nothing is lost in a restart.
    create_many(&app, 1, json!({"timeout": 10})).await;
    app.terminate(0).await;
    app.restart(0).await;
    let digest = app
        .slack
        .wait_message(|it| it.channel == APPROVALS && it.contains("more requests* wait"));
    let digest = digest.await.unwrap();
    assert_eq!(digest.notified, [ALICE]);
    assert_says(
        digest.visible_text(),
        &["The first expires", "`/pausegate pending`"],
    );
    direct(&app, ALICE, |it| {
        it.contains("wait for you in <#C0APPROVALS>")
    })
    .await;
}

#[tokio::test]
async fn someone_who_keeps_up_is_notified_every_time() {
    let app = App::start().await;
    for _ in 0..7 {
        let (_, card) = ask(&app, json!({})).await;
        assert_eq!(card.notified, [ALICE, BOB]);
        app.click(ALICE, &card, "approve").await;
    }
}

#[tokio::test]
async fn an_address_that_cannot_be_looked_up_yet_is_mentioned_once_it_can() {
    let app = route("approvers = ['alice@example.com']")
        .toml("slack.burst_window = 1")
        .start()
        .await;
    app.slack
        .inject(Fault::error("users.lookupByEmail", "service_unavailable"));
    let (_, card) = ask(&app, json!({})).await;
    assert!(card.notified.is_empty() && card.contains("from `alice@example.com`"));
    app.slack.clear_faults();
    let digest = app
        .slack
        .wait_message(|it| it.notified == [ALICE])
        .await
        .unwrap();
    assert!(digest.contains("*1 more request* waits"));
}

#[tokio::test]
async fn a_reload_that_changes_the_approvers_corrects_the_cards_and_tells_them() {
    let mut app = App::setup().toml("slack.burst_window = 3").start().await;
    let (id, _) = ask(&app, json!({})).await;
    app.reload(|it| it.routes(&route_toml("approvers = ['U03CAROL']")))
        .await;
    card_saying(&app, &id, "from <@U03CAROL>\n").await;
    let digest = app.slack.wait_message(|it| it.notified == [CAROL]).await;
    assert!(digest.unwrap().contains("*1 more request* waits"));
}

#[tokio::test]
async fn nobody_is_notified_for_being_named_on_a_card() {
    let rules = "approvers = ['U01ALICE', 'U02BOB']\nnotify = 'none'\ngrant = { max = '1h' }\n\
        escalation = [{ channel = 'C0LEADS', approvers = ['U03CAROL'] }]";
    let app = route(rules).start().await;
    let (_, card) = ask(&app, refund(json!({}))).await;
    app.click(ALICE, &card, "deny").await;
    let (id, card) = ask(&app, refund(json!({}))).await;
    assert!(card.contains("*Denied before* by `Alice`"));

    app.choose(BOB, &card, "menu", "escalate").await;
    app.submit(BOB, &app.modal(BOB).await, &[("note", "yours")])
        .await;
    let card = app
        .slack
        .wait_card(&id, |it| it.channel == LEADS)
        .await
        .unwrap();
    assert_says(card.visible_text(), &["*Escalated* by `Bob`", "Bob: yours"]);
    app.click(CAROL, &card, "grant").await;
    app.submit(CAROL, &app.modal(CAROL).await, &[]).await;
    let grant = app
        .slack
        .wait_reply(&card, |it| it.contains("`Carol` allowed"));
    grant.await.unwrap();
    for person in [ALICE, BOB, CAROL] {
        assert!(app.slack.notifications(person).is_empty(), "{person}");
    }
}
