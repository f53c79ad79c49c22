//! Deciding in the console while Slack is down, by the remembered directory.

use pausegate_sandbox::provider::Provider;

use super::{browser::Page, *};

const ROUTES: &str = r#"
    [[routes]]
    name = "group"
    when = 'workflow == "group"'
    channel = "C0FINANCE"
    approvers = ["S03FINANCE"]
    quorum = 2
    allow_reveal = true

    [[routes]]
    name = "known"
    when = 'workflow == "known"'
    channel = "C0APPROVALS"
    approvers = ["U01ALICE"]
    require_requester = "known"

    [[routes]]
    name = "default"
    channel = "C0APPROVALS"
    approvers = ["U01ALICE", "S03FINANCE", "bob@example.com"]
    quorum = 2
"#;
const SETTINGS: &str = r#"
    slack.remember_for = "1d"
    console.oidc.slack_groups = { S03FINANCE = "finance" }
"#;

/// Learns of Alice and Bob, and then starts a replica that Slack never answers.
async fn during(fault: Fault) -> (App, Provider) {
    let (mut app, provider) = sso::start(App::setup().routes(ROUTES).toml(SETTINGS)).await;
    app.wait_remembered(2).await;
    app.kill(0);
    app.slack.inject(fault);
    app.restart(0).await;
    (app, provider)
}

/// Signed in, with these groups at the provider.
async fn in_groups(app: &App, provider: &Provider, user: &str, groups: &[&str]) -> Browser {
    let mut browser = Browser::new(app);
    let round = browser.round(provider, sso::START, user, |it| {
        (it.claims["groups"], it.user_info["groups"]) = (json!(groups), json!(groups))
    });
    assert_eq!(round.await.redirect(), "/console");
    browser
}

/// Sends the form whether or not the page offers it.
async fn send(browser: &Browser, path: &str, verb: &str) -> Page {
    let csrf = browser.get("/console").await.csrf();
    let fields = [("csrf", &*csrf), ("verb", verb), ("revision", "1")];
    browser.post(path, &fields).await
}

#[tokio::test]
async fn people_listed_by_id_or_address_decide_as_one_vote_each() {
    let (app, provider) = during(Fault::server_error("*")).await;
    let id = app
        .create(json!({"summary": "Refund 7", "requester": "dana@example.com"}))
        .await;
    let bob = in_groups(&app, &provider, BOB, &[]).await;
    let page = bob.follow(&bob.get("/console").await, "Refund 7").await;
    bob.press(&page, "Approve", &[]).await.status(200);
    send(&bob, &pause_path(&id), "approve").await.status(303);
    assert_eq!(app.pause(&id).await["votes"].as_array().unwrap().len(), 1);

    let alice = in_groups(&app, &provider, ALICE, &[]).await;
    send(&alice, &pause_path(&id), "approve").await.status(303);
    app.wait_status(&id, "approved").await;
    let entries = app.audit(&id).await;
    let vote = entries
        .iter()
        .find(|it| it["event"] == "pause.voted")
        .unwrap();
    assert_eq!(
        (&vote["actor"]["id"], &vote["why"]),
        (&json!(BOB), &json!("email bob@example.com"))
    );
    let evidence = alice.get(&pause_path(&id)).await;
    evidence.says(&["Who allowed this", "Bob", "Slack could not be reached"]);

    let mut stranger = Browser::new(&app);
    let refused = stranger.round(&provider, sso::START, MALLORY, |_| ()).await;
    refused.says(&["nothing recent is remembered of mallory@example.com"]);
    assert!(!stranger.is_signed_in().await);
}

#[tokio::test]
async fn a_slack_that_hangs_is_an_outage_too() {
    let (app, provider) = during(Fault::hang("*")).await;
    let id = app.create(json!({})).await;
    let bob = in_groups(&app, &provider, BOB, &[]).await;
    send(&bob, &pause_path(&id), "approve").await.status(303);
    assert_eq!(app.pause(&id).await["votes"][0]["id"], BOB);
}

#[tokio::test]
async fn the_requester_rules_hold() {
    let (app, provider) = during(Fault::server_error("*")).await;
    let alice = in_groups(&app, &provider, ALICE, &[]).await;
    for (workflow, requester, refusal) in [
        ("w", "Alice+ci@example.com", "cannot approve their own"),
        ("w", ALICE, "cannot approve their own"),
        ("known", "dana@example.com", "nothing recent is remembered"),
    ] {
        let id = app
            .create(json!({"workflow": workflow, "requester": requester}))
            .await;
        send(&alice, &pause_path(&id), "approve")
            .await
            .status(403)
            .says(&[refusal]);
        assert_eq!(app.pause(&id).await["votes"], json!([]));
    }
    let id = app
        .create(json!({"workflow": "known", "requester": "bob@example.com"}))
        .await;
    send(&alice, &pause_path(&id), "approve").await.status(303);
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn a_remembered_group_approves_only_where_the_provider_confirms_it() {
    let (app, provider) = during(Fault::server_error("*")).await;
    let mut request = refund(7);
    request["workflow"] = "group".into();
    let (id, other) = (app.create(request.clone()).await, app.create(request).await);
    let path = pause_path(&id);

    let bob = in_groups(&app, &provider, BOB, &["sales"]).await;
    let doubt = ["no recent sign-in confirms that you are still in group S03FINANCE"];
    bob.get(&path).await.status(200).says(&doubt);
    send(&bob, &path, "approve").await.status(403).says(&doubt);
    send(&bob, &format!("{path}/reveal"), "")
        .await
        .status(403)
        .lacks("hunter2");
    send(&bob, &pause_path(&other), "deny").await.status(303);
    app.wait_status(&other, "denied").await;

    // Nor is the provider's word enough without Slack's.
    let carol = in_groups(&app, &provider, CAROL, &["finance", "pausegate-operators"]).await;
    send(&carol, &path, "approve").await.status(403);

    let bob = in_groups(&app, &provider, BOB, &["finance"]).await;
    send(&bob, &path, "approve").await.status(303);
    // The provider drops Bob, so his vote cannot be counted, and is not thrown away either.
    in_groups(&app, &provider, BOB, &[]).await;
    let alice = in_groups(&app, &provider, ALICE, &["finance"]).await;
    let refused = send(&alice, &path, "approve").await;
    refused.status(403).says(&["nothing confirms that U02BOB"]);
    in_groups(&app, &provider, BOB, &["finance"]).await;
    send(&alice, &path, "approve").await.status(303);
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn memory_serves_no_click_no_key_and_no_failure_but_an_outage() {
    let setup = App::setup().routes(ROUTES).toml(SETTINGS);
    let setup = setup.key("bob-ops", "operator", Some(BOB));
    let (app, provider) = sso::start(setup.toml("slack.directory_cache = 0")).await;
    app.wait_remembered(2).await;
    let id = app.create(json!({})).await;
    let (path, card) = (pause_path(&id), app.card(&id).await);
    let bob = in_groups(&app, &provider, BOB, &["finance"]).await;
    let key = Browser::of(&app, "bob-ops").await;

    app.slack.inject(Fault::server_error("users.info"));
    app.click(BOB, &card, "approve").await;
    assert!(app.ephemeral(BOB).await.contains("could not be checked"));
    send(&key, &path, "approve").await.status(403);
    app.slack.clear_faults();
    app.slack
        .inject(Fault::error("users.info", "missing_scope"));
    send(&bob, &path, "approve").await.status(404);
    assert_eq!(app.pause(&id).await["votes"], json!([]));
}

#[tokio::test]
async fn memory_that_is_too_old_or_was_altered_lets_nobody_in() {
    const NOTE: &str = "{pausegate}:note:directory";
    let (mut app, provider) = during(Fault::server_error("*")).await;
    let is_refused = async |app: &App| {
        let mut bob = Browser::new(app);
        let page = bob.round(&provider, sso::START, BOB, |_| ()).await;
        page.says(&["nothing recent is remembered"]);
    };
    app.reload(|setup| setup.toml("slack.remember_for = 0.001"))
        .await;
    is_refused(&app).await;
    app.rewrite_config(|setup| setup.toml(SETTINGS));
    app.restart(0).await;
    in_groups(&app, &provider, BOB, &[]).await;

    app.kill(0);
    let flip = "local note = redis.call('HGET', KEYS[1], 'roster')
        local last = string.char((note:byte(-1) + 1) % 256)
        redis.call('HSET', KEYS[1], 'roster', note:sub(1, -2) .. last)";
    app.redis()
        .command::<()>(&["EVAL", flip, "1", NOTE])
        .await
        .unwrap();
    app.restart(0).await;
    is_refused(&app).await;
}
