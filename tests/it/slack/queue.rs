//! Slack being down, slow, strict or misconfigured.

use std::time::Duration;

use futures::{StreamExt, stream};
use pausegate::pause::{Job, SlackJob};
use pausegate_wire::time::Time;

use super::*;
use crate::api::id_of;

#[tokio::test]
async fn an_outage_fails_no_create_and_loses_no_card() {
    // A good post that timed out in a stall of the machine would be made twice.
    let app = App::setup().toml("slack.timeout = 6").start().await;
    app.slack.inject(Fault::hang(POST).times(1));
    app.slack.inject(Fault::server_error("*"));
    let ids = [app.create(json!({})).await, app.create(json!({})).await];
    app.slack.wait_calls(POST, 3).await.unwrap();
    component(&app, "slack", false, "HTTP 500").await;
    assert_eq!(app.pause(&ids[0]).await["card"]["state"], "queued");

    app.slack.clear_faults();
    for id in &ids {
        wait_card_state(&app, id, "posted").await;
        assert_eq!(app.slack.cards(id).len(), 1);
    }
    component(&app, "slack", true, "connected").await;
    let errors = app
        .metric_sum("pausegate_slack_errors_total", &[POST, "outage"])
        .await;
    assert!(errors >= 3.0);
    assert_eq!(
        app.metric_sum("pausegate_slack_calls_total", &[POST]).await,
        errors + 2.0
    );
}

#[tokio::test]
async fn a_throttled_channel_waits_and_holds_up_no_other() {
    let finance = "[[routes]]\nname = 'finance'\nwhen = 'tool == \"refund\"'\n\
        channel = 'C0FINANCE'\napprovers = ['U02BOB']\n";
    let routes = format!("{finance}{}", route_toml("approvers = ['U01ALICE']"));
    let app = App::setup().routes(&routes).start().await;
    app.slack
        .inject(Fault::rate_limited(POST, 2).in_channel(FINANCE));
    let throttled = app.create(refund(json!({}))).await;
    app.create(refund(json!({}))).await;
    app.slack.wait_calls(POST, 1).await.unwrap();
    ask(&app, json!({})).await;
    assert!(app.slack.cards(&throttled).is_empty());

    app.slack.clear_faults();
    app.card(&throttled).await;
    let mut calls = app.slack.calls(POST);
    calls.retain(|call| call.args["channel"] == FINANCE);
    assert!(calls[1].at - calls[0].at >= Duration::from_millis(1990));
}

#[tokio::test]
async fn a_channel_without_the_bot_shows_on_each_pause_until_it_is_mended() {
    let app = App::start().await;
    app.slack
        .edit_channel(APPROVALS, |it| it.bot_is_member = false);
    let ids = [app.create(json!({})).await, app.create(json!({})).await];
    for id in &ids {
        let card = wait_card_state(&app, id, "failed").await;
        assert_says(
            card["error"].as_str().unwrap(),
            &["not_in_channel", "/invite", APPROVALS],
        );
        eventually("the fix in the log", async || {
            let has_fix = |line: &str| line.contains(id.as_str()) && line.contains("/invite");
            app.log().lines().any(has_fix).then_some(())
        })
        .await;
    }
    app.slack
        .edit_channel(APPROVALS, |it| it.bot_is_member = true);
    for id in &ids {
        assert!(wait_card_state(&app, id, "posted").await["error"].is_null());
    }
}

#[tokio::test]
async fn a_refused_token_is_reported_and_a_new_one_needs_no_restart() {
    let mut app = App::setup()
        .toml("slack.bot_token = 'xoxb-stale'")
        .start()
        .await;
    let id = app.create(json!({})).await;
    let card = wait_card_state(&app, &id, "failed").await;
    assert_says(
        card["error"].as_str().unwrap(),
        &["invalid_auth", "slack.bot_token"],
    );
    let token = app.slack.credentials().bot_token.clone();
    app.reload(|it| it.toml(&format!("slack.bot_token = '{token}'")))
        .await;
    let card = app.card(&id).await;
    component(&app, "slack", true, "connected").await;

    app.slack.revoke_token();
    app.click(ALICE, &card, "approve").await;
    app.wait_status(&id, "approved").await;
    component(&app, "slack", false, "token_revoked").await;
    app.slack.configure(|it| it.bot_token_revoked = false);
    app.closed_card(&id).await;
    assert!(!app.log().contains("xoxb-s"));
}

#[tokio::test]
async fn a_card_that_slack_refuses_is_sent_smaller_and_says_so() {
    let app = App::start().await;
    app.slack
        .inject(Fault::error(POST, "msg_blocks_too_long").times(1));
    let (id, card) = ask(&app, refund(json!({"sql": "x".repeat(1000)}))).await;
    assert_says(
        card.visible_text(),
        &["Slack refused the full card", "[cut: "],
    );
    app.slack
        .inject(Fault::error("chat.update", "invalid_blocks").times(1));
    app.click(ALICE, &card, "approve").await;
    app.submit(ALICE, &app.modal(ALICE).await, &[]).await;
    assert!(app.closed_card(&id).await.contains("*Approved*"));
}

#[tokio::test]
async fn a_pause_that_ends_before_its_card_is_out_leaves_no_buttons() {
    let app = route("approvers = ['U01ALICE']")
        .toml("slack.timeout = 60")
        .start()
        .await;
    let deny = async |id: &str| {
        let path = format!("/v1/pauses/{id}/deny");
        app.operator().post(&path, json!({})).await.expect(200);
    };
    app.slack.inject(Fault::hold(POST));
    let in_flight = app.create(json!({})).await;
    app.slack.wait_calls(POST, 1).await.unwrap();
    let queued = app.create(json!({"timeout": "1h"})).await;
    let live = app.create(json!({})).await;
    deny(&in_flight).await;
    deny(&queued).await;
    let token = app.claim(&queued).await["token"]
        .as_str()
        .unwrap()
        .to_owned();
    let ack = format!("/v1/claims/{token}/ack");
    (app.agent().post(&ack, json!({"outcome": "failed"})).await).expect(200);
    app.slack.clear_faults();

    app.closed_card(&in_flight).await;
    let (closed, live) = (app.closed_card(&queued).await, app.card(&live).await);
    assert_eq!(closed.edits, 0, "it was posted closed");
    assert!(live.ts < closed.ts, "live cards go first");
    app.slack
        .wait_reply(&closed, |it| it.contains("failed"))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_reminder_that_was_overtaken_is_not_sent() {
    let setup = route("approvers = ['U01ALICE']\nremind = 1").toml("slack.timeout = 60");
    let app = setup.start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.slack.inject(Fault::server_error(POST));
    let is_stuck = || app.slack.calls(POST).into_iter().find(|call| call.injected);
    app.slack.wait_for("a reminder", is_stuck).await.unwrap();
    app.click(ALICE, &card, "approve").await;
    let token = app.claim(&id).await["token"].as_str().unwrap().to_owned();
    let ack = format!("/v1/claims/{token}/ack");
    (app.agent().post(&ack, json!({"outcome": "ran"})).await).expect(200);
    let (sent, calls) = (app.slack.replies(&card).len(), app.slack.calls(POST).len());
    let is_outcome =
        |call: &pausegate_sandbox::slack::Call| call.args["text"].to_string().contains("it ran");
    let is_next = || {
        app.slack
            .calls(POST)
            .into_iter()
            .skip(calls)
            .find(is_outcome)
    };
    app.slack
        .wait_for("the outcome's turn", is_next)
        .await
        .unwrap();
    app.slack.clear_faults();
    app.slack
        .wait_reply(&card, |it| it.contains("it ran"))
        .await
        .unwrap();
    assert_eq!(app.slack.replies(&card).len(), sent + 1);
}

#[tokio::test]
async fn a_burst_of_500_loses_nothing_and_goes_nearest_deadline_first() {
    let setup = App::setup().toml("slack.post_interval = '10ms'\nslack.timeout = 300");
    let app = setup.start().await;
    app.slack.inject(Fault::hold(POST));
    app.create(json!({"summary": "In the way"})).await;
    app.slack.wait_calls(POST, 1).await.unwrap();
    let create = |n: u64| {
        app.create(
            json!({"summary": format!("{}", n * 7 % 500), "timeout": 3600 + n * 7 % 500 * 120}),
        )
    };
    let ids: Vec<_> = stream::iter(0..500)
        .map(create)
        .buffer_unordered(25)
        .collect()
        .await;

    // Before any card is out, all of them can be found, and a few at a time decided.
    let list = app.slash(BOB, "/pausegate pending").await;
    assert_says(
        list.visible_text(),
        &["501 requests wait for you*\n0\n", "more requests"],
    );
    app.slack.person(BOB).open_home().await.unwrap();
    (app.slack
        .wait_home(BOB, |it| it.contains("491 more requests"))
        .await)
        .unwrap();

    app.slack.clear_faults();
    app.slack.inject(Fault::rate_limited(POST, 1).times(1));
    for count in (102..=503).step_by(100).chain([503]) {
        app.slack.wait_calls(POST, count).await.unwrap();
    }
    assert!(ids.iter().all(|id| app.slack.cards(id).len() == 1));
    let posts = app.slack.messages(Message::is_post);
    let ranks = posts
        .iter()
        .filter_map(|it| it.text.strip_prefix("Approval needed: ")?.parse().ok());
    assert_eq!(ranks.collect::<Vec<u64>>(), Vec::from_iter(0..500));
    let notices: Vec<_> = posts.iter().filter(|it| it.pause_id().is_none()).collect();
    assert_eq!(notices.len(), 1);
    assert_says(
        notices[0].visible_text(),
        &["requests are waiting", "Home tab", "/pausegate pending"],
    );
}

#[tokio::test]
async fn stale_news_is_dropped() {
    let mut app = App::start().await;
    let (id, card) = ask(&app, json!({})).await;
    wait_card_state(&app, &id, "posted").await;
    app.slack.inject(Fault::server_error(POST));
    let ended = app.approved(json!({})).await;
    app.terminate(0).await;
    app.slack.clear_faults();

    let store = app.store();
    let hours_ago = |hours: i64| Time::from_millis(store.now().millis() - hours * 3_600_000);
    let before = store.pause(ended.parse().unwrap()).await.unwrap().unwrap();
    let mut backdated = before.clone().into_inner();
    backdated.state.decision.as_mut().unwrap().at = hours_ago(2);
    let mut commit = store.commit();
    commit.put_pause(Some(&before), &backdated, None);
    for (message, hours) in [("of last week", 25), ("of this morning", 2)] {
        let reply = Job::Slack(SlackJob::Reply {
            pause: id.parse().unwrap(),
            channel: APPROVALS.into(),
            reply: pausegate::pause::Reply::Trouble {
                message: message.into(),
                gave_up: false,
            },
            at: hours_ago(hours),
        });
        commit.enqueue(&reply, store.now());
    }
    commit.apply().await.unwrap().or_fail().unwrap();
    app.restart(0).await;

    // It is the last in its lane.
    let fresh = app
        .slack
        .wait_reply(&card, |it| it.contains("this morning"));
    fresh.await.unwrap();
    assert_eq!(app.slack.replies(&card).len(), 1);
    assert!(app.slack.cards(&ended).is_empty());
}

#[tokio::test]
async fn a_stops_cards_wait_for_every_keys_requests_and_are_dropped_once_it_is_lifted() {
    let app = App::setup().toml("slack.timeout = 300").start().await;
    for n in 0..5 {
        app.boundary(&format!("s{n}"), json!({"workflow": "w"}))
            .await;
    }
    let ask_as_other = async || {
        let asked = json!({"run_id": "r", "summary": "Deploy"});
        id_of(
            &app.other_agent()
                .post("/v1/pauses", asked)
                .await
                .expect(201),
        )
    };
    let block = async || {
        let calls = app.slack.calls(POST).len();
        app.slack.inject(Fault::hold(POST));
        ask_as_other().await;
        app.slack.wait_calls(POST, calls + 1).await.unwrap();
    };
    let holds = || {
        app.slack
            .messages(|it| it.is_post() && it.text.contains("is on hold"))
    };

    block().await;
    app.steer_workflow("w", "pause").await;
    let live = [ask_as_other().await, ask_as_other().await];
    app.slack.clear_faults();
    let all = || Some(holds()).filter(|it| it.len() == 5);
    let first_hold = app
        .slack
        .wait_for("five holds", all)
        .await
        .unwrap()
        .remove(0);
    for id in &live {
        assert!(app.card(id).await.ts < first_hold.ts);
    }

    app.steer_workflow("w", "resume").await;
    block().await;
    app.steer_workflow("w", "pause").await;
    app.steer_workflow("w", "resume").await;
    app.slack.clear_faults();
    eventually("the channel's queue to empty", async || {
        (app.metric("pausegate_queue_depth{class=\"post\"}").await == 0.0).then_some(())
    })
    .await;
    app.card(&ask_as_other().await).await;
    assert_eq!(holds().len(), 5);
}

#[tokio::test]
async fn a_stops_cards_are_not_announced_as_waiting_requests() {
    let app = App::setup()
        .toml("slack.post_interval = '100ms'")
        .start()
        .await;
    for n in 0..50 {
        app.boundary(&format!("s{n}"), json!({"workflow": "w"}))
            .await;
    }
    app.steer_workflow("w", "pause").await;
    app.slack.wait_calls(POST, 50).await.unwrap();
    assert!(app.slack.messages(|it| it.pause_id().is_none()).is_empty());
}
