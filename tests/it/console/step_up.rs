//! Routes on which an approval needs a fresh sign-in.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use pausegate_sandbox::provider::{Provider, Statement};
use pausegate_wire::time::Time;

use super::{browser::Page, *};

fn routes(rules: &str) -> String {
    route(&format!(
        "approvers = ['U01ALICE', 'U02BOB']\nallow_edit = true\n{rules}"
    ))
}

fn link(id: &str) -> String {
    format!("{}/step-up", pause_path(id))
}

/// Follows the card's link, signs in, and gives the request's page.
async fn step_up(browser: &mut Browser, provider: &Provider, id: &str, user: &str) -> Page {
    let back = browser.round(provider, &link(id), user, |_| ()).await;
    assert_eq!(back.redirect(), pause_path(id));
    browser.get(&pause_path(id)).await
}

/// Sends what the Approve button would, whether or not the page offers it.
async fn approve(browser: &Browser, id: &str, revision: &str) -> Page {
    let csrf = browser.get("/console").await.csrf();
    browser
        .post(
            &pause_path(id),
            &[("csrf", &csrf), ("verb", "approve"), ("revision", revision)],
        )
        .await
}

#[tokio::test]
async fn the_cards_link_leads_to_an_approval_whose_receipt_says_how_it_was_checked() {
    let (app, provider) =
        sso::start(App::setup().routes(&routes("step_up = true\nacr = 'mfa'"))).await;
    let id = app.create(refund(120)).await;
    let card = app.card(&id).await;
    assert!(card.contains("fresh sign-in") && !card.has_action("approve"));
    assert!(json!(card.blocks.json()).to_string().contains(&link(&id)));
    app.click(ALICE, &card, "step_up").await;

    let mut alice = Browser::new(&app);
    let sent = alice.visit(&link(&id)).await;
    assert!(
        sent.redirect()
            .ends_with("&prompt=login&max_age=0&acr_values=mfa")
    );
    alice
        .round(&provider, &link(&id), ALICE, |it| {
            it.claims["amr"] = json!(["pwd", "otp"])
        })
        .await
        .status(303);
    assert_eq!(app.pause(&id).await["status"], "pending");
    let page = alice.get(&pause_path(&id)).await;
    let done = alice
        .press(
            &page,
            "Approve with these arguments",
            &[("args", r#"{"amount": 12}"#)],
        )
        .await;
    done.says(&[
        "Who allowed this",
        "Alice",
        "A fresh sign-in at",
        "mfa",
        "pwd, otp",
    ]);

    let decision = app.claim(&id).await["pause"]["decision"].take();
    assert_eq!(decision["args"], json!({"amount": 12}));
    let payload = URL_SAFE_NO_PAD.decode(
        decision["receipt"]
            .as_str()
            .unwrap()
            .split('.')
            .nth(1)
            .unwrap(),
    );
    let receipt: Value = serde_json::from_slice(&payload.unwrap()).unwrap();
    let entries = app.audit(&id).await;
    assert!(
        entries
            .iter()
            .all(|entry| entry["event"] != "decision.refused")
    );
    let audited = &entries
        .iter()
        .find(|entry| entry["event"] == "pause.approved")
        .unwrap()["details"]["step_up"];
    let auth_time: Time = audited["auth_time"].as_str().unwrap().parse().unwrap();
    let expected = json!([{
        "approver": ALICE, "issuer": provider.issuer(), "subject": "person-u01alice",
        "auth_time": auth_time.seconds(), "acr": "mfa", "amr": ["pwd", "otp"],
    }]);
    assert_eq!(
        (&receipt["step_up"], &audited["acr"]),
        (&expected, &json!("mfa"))
    );
}

#[tokio::test]
async fn nothing_else_lets_the_agent_go_on() {
    let before = routes("quorum = 2\ngrant = { max = '1h', uses = 5, same = ['tool'] }");
    let (mut app, provider) = sso::start(App::setup().routes(&before)).await;
    let mut request = refund(120);
    request["run_id"] = "run".into();
    let granted = app.create(request.clone()).await;
    let bob = Browser::of_person(&app, &provider, BOB).await;
    let grant = json!({"revision": 1, "grant": "1h"});
    app.operator()
        .post(&format!("/v1/pauses/{granted}/approve"), grant)
        .await
        .expect(200);
    bob.press(
        &bob.get(&pause_path(&granted)).await,
        "Approve and allow",
        &[("length", "3600")],
    )
    .await;
    assert_eq!(
        app.pause(&app.create(request.clone()).await).await["status"],
        "approved"
    );

    // Cards and forms from before the reload stand in for forged ones: their clicks are the same.
    let id = app.create(refund(120)).await;
    let question = app
        .create(json!({"reason": "await_input", "options": ["Go"]}))
        .await;
    let (old_card, old_question) = (app.card(&id).await, app.card(&question).await);
    app.choose(BOB, &old_card, "menu", "edit").await;
    let old_form = app.modal(BOB).await;
    app.click(ALICE, &old_card, "approve").await;
    let tiers = "quorum = 2\nstep_up = true\nescalation = [{ approvers = ['U02BOB'], quorum = 1 }]";
    app.reload(|setup| setup.routes(&routes(tiers))).await;
    let card = app
        .slack
        .wait_card(&id, |card| card.has_action("step_up"))
        .await
        .unwrap();
    eventually("the vote to be set aside", async || {
        (app.pause(&id).await["votes"] == json!([])).then_some(())
    })
    .await;
    assert_eq!(
        app.pause(&app.create(request).await).await["status"],
        "pending"
    );

    for (card, button) in [
        (&old_card, "approve"),
        (&old_card, "grant"),
        (&old_question, "option:0"),
    ] {
        app.click(BOB, card, button).await;
        assert!(app.ephemeral(BOB).await.contains("needs a fresh sign-in"));
    }
    assert!(app.submit(BOB, &old_form, &[]).await.is_some());
    for (id, verb) in [(&id, "approve"), (&question, "resume")] {
        let answer = app
            .operator()
            .post(&format!("/v1/pauses/{id}/{verb}"), json!({"revision": 1}))
            .await;
        answer.problem(403, "step_up_required");
    }
    let key = Browser::of(&app, keys::OPERATOR).await;
    for browser in [&key, &bob] {
        browser
            .get(&pause_path(&id))
            .await
            .says(&["Sign in to approve"])
            .lacks("value=\"approve\"")
            .lacks("value=\"edit\"");
        approve(browser, &id, "1")
            .await
            .status(403)
            .says(&["needs a fresh sign-in"]);
    }
    let together = [
        ("csrf", &*bob.get("/console").await.csrf()),
        ("verb", "approve"),
        (&*format!("pause-{id}"), "1"),
    ];
    bob.post(&format!("{}/together", pause_path(&id)), &together)
        .await
        .says(&["Recorded: 0 of 1", "needs a fresh sign-in"]);
    assert_eq!(app.pause(&id).await["votes"], json!([]));
    assert_eq!(app.pause(&question).await["status"], "pending");

    // Escalate and Deny stay one click, and the next tier needs the step-up too.
    app.click(ALICE, &card, "escalate").await;
    approve(&bob, &id, "2").await.status(403);
    let cards = app.slack.wait_for("the second card", || {
        app.slack.cards(&id).into_iter().nth(1)
    });
    app.click(BOB, &cards.await.unwrap(), "deny").await;
    app.wait_status(&id, "denied").await;

    let mut bob = bob;
    let page = step_up(&mut bob, &provider, &question, BOB).await;
    bob.press(&page, "Go", &[])
        .await
        .says(&["A fresh sign-in at"]);
    assert_eq!(app.pause(&question).await["status"], "resumed");
}

#[tokio::test]
async fn a_step_up_is_for_one_person_pause_and_revision_and_is_used_once() {
    let (mut app, provider) =
        sso::start(App::setup().routes(&routes("step_up = true\nquorum = 2"))).await;
    let (id, other) = (app.create(refund(1)).await, app.create(refund(2)).await);
    let (mut alice, mut bob) = (
        Browser::new(&app),
        Browser::of_person(&app, &provider, BOB).await,
    );
    step_up(&mut alice, &provider, &id, ALICE).await;

    let name = |id: &str| format!("pausegate_step_up_{id}");
    let proof = alice.cookies[&name(&id)].clone();
    alice.cookies.insert(name(&other), proof.clone());
    approve(&alice, &other, "1").await.status(403);
    bob.cookies.insert(name(&id), proof);
    approve(&bob, &id, "1").await.status(403);
    let as_another = bob.round(&provider, &link(&id), ALICE, |_| ()).await;
    as_another.status(403).says(&["someone other than"]);

    let page = step_up(&mut bob, &provider, &id, BOB).await;
    bob.press(
        &page,
        "Approve with these arguments",
        &[("args", r#"{"amount": 9000}"#)],
    )
    .await
    .says(&["needs more"]);
    approve(&alice, &id, "1").await.status(409);
    approve(&alice, &id, "2")
        .await
        .status(403)
        .says(&["has changed since you signed in"]);
    approve(&bob, &id, "2")
        .await
        .status(403)
        .says(&["used already"]);

    // Neither a vote nor a step-up from before the route named an acr counts under it.
    step_up(&mut alice, &provider, &id, ALICE).await;
    app.reload(|setup| setup.routes(&routes("step_up = true\nquorum = 2\nacr = 'mfa'")))
        .await;
    approve(&alice, &id, "2")
        .await
        .status(403)
        .says(&["stronger kind of sign-in"]);
    step_up(&mut alice, &provider, &id, ALICE).await;
    approve(&alice, &id, "2").await.status(303);
    assert_eq!(app.pause(&id).await["status"], "pending");
    let page = step_up(&mut bob, &provider, &id, BOB).await;
    bob.press(&page, "Approve", &[]).await;
    assert_eq!(app.pause(&id).await["status"], "approved");

    // A step-up lapses five minutes after its sign-in, whatever the browser does with the cookie.
    let in_time = step_up(&mut alice, &provider, &other, ALICE).await;
    let config = pausegate::config::Config::load(&app.config_path(0)).unwrap();
    let keyring = config.keyring().unwrap();
    let open = |purpose: &str, cookie: &str| {
        let json = keyring.decrypt(purpose, &URL_SAFE_NO_PAD.decode(cookie).unwrap());
        serde_json::from_slice::<Value>(&json.unwrap()).unwrap()
    };
    let purpose = json!(["console", "session", provider.issuer(), "pausegate"]).to_string();
    let session = open(&purpose, &alice.cookies["pausegate_session"]);
    let purpose = format!("console step-up {}", session["id"].as_str().unwrap());
    let mut proof = open(&purpose, &alice.cookies[&name(&other)]);
    proof["sign_in"]["auth_time"] = json!(Time::from_millis(Time::now().millis() - 310_000));
    let aged = keyring
        .cipher()
        .encrypt(&purpose, [7; 16], &[proof.to_string().as_bytes()]);
    alice
        .cookies
        .insert(name(&other), URL_SAFE_NO_PAD.encode(aged));
    let edit = r#"{"amount": 7}"#;
    let late = alice
        .press(&in_time, "Approve with these arguments", &[("args", edit)])
        .await;
    assert_eq!(late.status(403).says(&["too old"]).typed("args"), edit);
}

#[tokio::test]
async fn a_sign_in_that_is_stale_or_too_weak_gives_nothing() {
    let (app, provider) =
        sso::start(App::setup().routes(&routes("step_up = true\nacr = 'mfa'"))).await;
    let id = app.create(json!({})).await;
    fn shift(statement: &mut Statement, seconds: i64) {
        statement.claims["auth_time"] = (Time::now().seconds() + seconds).into();
    }
    type Edit = fn(&mut Statement);
    let cases: [(Edit, &str); 6] = [
        (|it| shift(it, -3600), "not fresh"),
        // Within what is allowed for the clocks, but before the attempt by the provider's own.
        (|it| shift(it, -55), "not fresh"),
        (|it| shift(it, 3600), "not fresh"),
        (|it| it.claims["auth_time"] = Value::Null, "no auth_time"),
        (|it| it.claims["acr"] = "password".into(), "the acr mfa"),
        (
            |it| {
                (it.claims["acr"], it.claims["name"], it.user_info["acr"]) =
                    (Value::Null, Value::Null, "mfa".into())
            },
            "the acr mfa",
        ),
    ];
    for (edit, why) in cases {
        let mut browser = Browser::new(&app);
        browser
            .round(&provider, &link(&id), ALICE, edit)
            .await
            .status(401)
            .says(&[why, "Nothing was approved"]);
        assert!(browser.cookies.is_empty());
    }
    // An operator who passes the step-up is still no approver.
    let mut carol = Browser::new(&app);
    step_up(&mut carol, &provider, &id, CAROL).await;
    approve(&carol, &id, "1")
        .await
        .status(403)
        .says(&["Not among the approvers"]);
}
