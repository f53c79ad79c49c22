//! Signing in at a provider: who gets which role, and what gets no session.

use pausegate_sandbox::provider::{OPERATORS, Signing, Statement};
use pausegate_wire::time::Time;

use super::{sso::START, *};

type Edit = fn(&mut Statement);

fn now() -> i64 {
    Time::now().seconds()
}

fn as_slack(statement: &mut Statement, user: &str, team: &str) {
    statement.claims["https://slack.com/user_id"] = user.into();
    statement.claims["https://slack.com/team_id"] = team.into();
}

#[tokio::test]
async fn roles_come_from_groups_or_addresses_and_the_log_names_the_person() {
    let (mut app, provider) = sso::start(App::setup().replicas(2)).await;
    let mut carol = Browser::new(&app);
    let back = carol
        .go_out(
            &provider,
            &format!("{START}?next=/console/runs"),
            CAROL,
            |_| (),
        )
        .await;
    carol.url = app.url(1);
    assert_eq!(carol.visit(&back).await.redirect(), "/console/runs");
    let runs = carol.get("/console/runs").await;
    runs.says(&["Carol", "Operator"]);
    let order = [
        ("csrf", &*runs.csrf()),
        ("verb", "hold"),
        ("workflow", "etl"),
    ];
    carol.post("/console/runs", &order).await;

    // An auditor from outside the workspace, of whom only user info tells anything.
    let mut erin = Browser::new(&app);
    let outsider = |it: &mut Statement| {
        for name in ["name", "email", "email_verified", "groups"] {
            it.claims[name] = Value::Null;
        }
        (it.user_info["name"], it.user_info["email"]) =
            ("Erin".into(), "Erin@Audit.example".into());
    };
    erin.round(&provider, START, DANA, outsider)
        .await
        .status(303);
    erin.get("/console/audit").await.says(&["Erin", "Auditor"]);
    erin.get("/console/audit/export?format=csv")
        .await
        .status(200);

    let actors = async |event: &str| {
        let entries = app
            .auditor()
            .list(&format!("/v1/audit?event={event}"))
            .await;
        Vec::from_iter(entries.iter().map(|entry| entry["actor"].clone()))
    };
    let as_carol =
        json!({"kind": "slack", "id": CAROL, "name": "Carol", "email": "carol@example.com"});
    let as_erin = json!({"kind": "key", "id": "oidc:erin@audit.example", "name": "Erin", "email": "erin@audit.example"});
    let signed_in = actors("console.signed_in").await;
    assert!(
        signed_in.len() == 2 && signed_in.contains(&as_carol) && signed_in.contains(&as_erin),
        "{signed_in:?}"
    );
    assert_eq!(actors("workflow.paused").await, [as_carol]);
    assert_eq!(actors("audit.exported").await, [as_erin]);

    app.reload(|setup| setup.toml("console.oidc.operators = ['Mallory@example.com']"))
        .await;
    let mallory = Browser::of_person(&app, &provider, MALLORY).await;
    mallory.get("/console").await.says(&["Mallory", "Operator"]);
    let named_after_her = |it: &mut Statement| it.claims["groups"] = json!(["mallory@example.com"]);
    Browser::new(&app)
        .round(&provider, START, CAROL, named_after_her)
        .await
        .status(403);
}

#[tokio::test]
async fn a_bad_token_gets_a_clear_refusal_and_no_session() {
    let (app, provider) = sso::start(App::setup()).await;
    // A browser that has signed in has an allowance of failures to itself.
    let known_browser = async || {
        let mut browser = Browser::of(&app, keys::AUDITOR).await;
        browser.cookies.remove("pausegate_session");
        browser
    };
    let cases: [(Edit, u16, &str); 20] = [
        (
            |it| it.claims["iss"] = "https://other.example".into(),
            401,
            "names another issuer",
        ),
        (
            |it| it.claims["aud"] = "other".into(),
            401,
            "another audience",
        ),
        (
            |it| it.claims["aud"] = json!(["pausegate", "other"]),
            401,
            "another audience",
        ),
        (
            |it| it.claims["azp"] = "other".into(),
            401,
            "another client",
        ),
        (
            |it| it.claims["nonce"] = "of an earlier sign-in".into(),
            401,
            "nonce",
        ),
        (|it| it.claims["nonce"] = Value::Null, 401, "nonce"),
        (
            |it| it.claims["exp"] = (now() - 5).into(),
            401,
            "has expired",
        ),
        (
            |it| it.claims["iat"] = (now() - 3600).into(),
            401,
            "not issued during this sign-in",
        ),
        (
            |it| it.claims["nbf"] = (now() + 3600).into(),
            401,
            "not valid yet",
        ),
        (|it| it.claims["exp"] = "soon".into(), 401, "cannot be read"),
        (|it| it.signing = Signing::Not, 401, "accepted algorithm"),
        (
            |it| it.signing = Signing::WithClientSecret,
            401,
            "accepted algorithm",
        ),
        (
            |it| it.signing = Signing::WithUnlistedKey,
            401,
            "does not list",
        ),
        (
            |it| it.signing = Signing::ForOtherClaims,
            401,
            "does not verify",
        ),
        (
            |it| it.claims["email_verified"] = false.into(),
            403,
            "not verified your email address",
        ),
        (
            |it| {
                (it.claims["email_verified"], it.user_info["email_verified"]) =
                    (Value::Null, Value::Null)
            },
            403,
            "not verified your email address",
        ),
        // User info vouches for its own address, and not for the token's.
        (
            |it| {
                (it.claims["email_verified"], it.user_info["email"]) =
                    (Value::Null, "mallory@example.com".into())
            },
            403,
            "is not an approver",
        ),
        (
            |it| (it.claims["groups"], it.user_info["sub"]) = (Value::Null, "other".into()),
            401,
            "about someone other",
        ),
        (
            |it| it.claims["email"] = "nobody@example.com".into(),
            403,
            "is not an approver",
        ),
        (
            |it| {
                it.claims["groups"] = json!([OPERATORS]);
                as_slack(it, ALICE, OTHER_TEAM);
            },
            403,
            "another Slack workspace",
        ),
    ];
    for (edit, status, why) in cases {
        let mut browser = known_browser().await;
        let page = browser.round(&provider, START, ALICE, edit).await;
        page.status(status).says(&["The sign-in failed", why]);
        assert_eq!(
            Vec::from_iter(browser.cookies.keys()),
            ["pausegate_browser"],
            "{why}"
        );
    }
    let entries = app
        .auditor()
        .list("/v1/audit?event=console.signed_in")
        .await;
    assert!(
        entries
            .iter()
            .all(|entry| entry["actor"]["id"] == keys::AUDITOR)
    );

    // Slack's claim names the person, whatever the address. A new key is fetched when it is met.
    provider.rotate_key();
    let mut bob = Browser::new(&app);
    bob.round(&provider, START, MALLORY, |it| as_slack(it, BOB, TEAM))
        .await
        .status(303);
    let id = app.create(json!({})).await;
    bob.press(&bob.get(&pause_path(&id)).await, "Approve", &[])
        .await;
    assert_eq!(app.pause(&id).await["votes"][0]["id"], BOB);
}

#[tokio::test]
async fn a_return_counts_once_and_only_in_the_browser_that_set_out() {
    let (app, provider) = sso::start(App::setup().replicas(2)).await;
    let mut browser = Browser::new(&app);
    let back = browser.go_out(&provider, START, ALICE, |_| ()).await;
    let in_other_tab = browser.go_out(&provider, START, ALICE, |_| ()).await;
    let unknown = "state of this sign-in is unknown";
    Browser::new(&app)
        .visit(&back)
        .await
        .status(401)
        .says(&[unknown]);
    browser
        .visit(&back.replace("state=", "state=x"))
        .await
        .status(401)
        .says(&[unknown]);
    let mixed_up = in_other_tab.replace("iss=http", "iss=https");
    browser
        .visit(&mixed_up)
        .await
        .status(401)
        .says(&["another issuer"]);
    assert!(!browser.is_signed_in().await);

    let mut copy = browser.clone();
    copy.url = app.url(1);
    browser.visit(&back).await.status(303);
    copy.visit(&back).await.status(401).says(&["used already"]);
    assert!(browser.is_signed_in().await && !copy.is_signed_in().await);

    let back = copy.go_out(&provider, START, ALICE, |_| ()).await;
    let declined = copy
        .visit(&format!("{back}&error=%3Cb%3Eaccess_denied"))
        .await;
    declined.status(401).says(&["<b>access_denied"]);

    for next in [
        "https://example.com/console",
        "//example.com",
        "/console/../v1",
        "/console%5C@example.com",
    ] {
        for page in [START, "/console/sign-in"] {
            let page = copy.visit(&format!("{page}?next={next}")).await;
            page.status(400)
                .says(&["outside the console"])
                .lacks("example.com");
        }
    }
    for _ in 0..8 {
        copy.visit(START).await;
    }
    assert_eq!(copy.cookies.len(), 4);

    let mut stranger = Browser::new(&app);
    let mut statuses = Vec::new();
    for _ in 0..25 {
        statuses.push(
            stranger
                .round(&provider, START, MALLORY, |_| ())
                .await
                .reply
                .status,
        );
        if statuses.ends_with(&[429]) {
            break;
        }
    }
    assert!(
        statuses.starts_with(&[403]) && statuses.ends_with(&[429]),
        "{statuses:?}"
    );
    browser
        .round(&provider, START, ALICE, |_| ())
        .await
        .status(303);
}

#[tokio::test]
async fn a_reload_takes_effect_on_open_sessions() {
    let setup = App::setup()
        .toml("slack.directory_cache = 0")
        .routes(&route("approvers = ['U01ALICE', 'U02BOB', 'U03CAROL']"));
    let (mut app, provider) = sso::start(setup).await;
    let person = async |user| Browser::of_person(&app, &provider, user).await;
    let (alice, bob, carol, dana) = (
        person(ALICE).await,
        person(BOB).await,
        person(CAROL).await,
        person(DANA).await,
    );
    let mut key = Browser::of(&app, keys::OPERATOR).await;

    app.slack.edit_user(BOB, |user| user.deactivated = true);
    assert!(!bob.is_signed_in().await && alice.is_signed_in().await);

    app.reload(|setup| {
        let settings = "console.token_sign_in = false\nconsole.oidc.operators = []";
        setup
            .toml(settings)
            .routes(&route("approvers = ['U03CAROL']"))
    })
    .await;
    assert!(!alice.is_signed_in().await && !key.is_signed_in().await);
    carol.get("/console").await.says(&["Carol", "Approver"]);
    carol.get("/console/runs").await.status(403);
    let refused = key.sign_in(&keys::token(keys::OPERATOR), "").await;
    refused
        .status(403)
        .says(&["switched off", "single sign-on"])
        .lacks("name=\"token\"");
    app.operator().get("/v1/pauses").await.expect(200);

    assert!(dana.is_signed_in().await);
    app.reload(|setup| setup.toml("console.oidc.client_id = 'other'"))
        .await;
    assert!(!dana.is_signed_in().await && !carol.is_signed_in().await);
    app.reload(|setup| setup.without("console")).await;
    assert!(!dana.is_signed_in().await);
    dana.get(START).await.status(404);
}

#[tokio::test]
async fn the_service_starts_and_takes_clicks_while_the_provider_is_down() {
    let (mut app, provider) = sso::start(App::setup()).await;
    let alice = Browser::of_person(&app, &provider, ALICE).await;
    let doctor = async |app: &App| {
        let config = app.config_path(0);
        app.cli(
            keys::OPERATOR,
            &["doctor", "--config", config.to_str().unwrap()],
        )
        .await
    };
    let healthy = doctor(&app).await.expect(0).stdout;
    assert!(
        healthy.contains("ok    sign-in: the client is accepted")
            && healthy.contains("/console/oidc/callback"),
        "{healthy}"
    );

    provider.set_down(true);
    app.restart(0).await;
    let id = app.create(json!({})).await;
    app.click(BOB, &app.card(&id).await, "approve").await;
    app.wait_status(&id, "approved").await;
    assert!(alice.is_signed_in().await);
    Browser::of(&app, keys::AUDITOR).await;
    Browser::new(&app).get(START).await.status(502).says(&[
        "The provider cannot be used",
        "503",
        "Try again",
    ]);
    assert!(
        doctor(&app)
            .await
            .expect(1)
            .stdout
            .contains("FAIL  sign-in: the provider cannot be used")
    );

    provider.set_down(false);
    Browser::of_person(&app, &provider, BOB).await;
    app.rewrite_config(|setup| setup.toml("console.oidc.client_secret = 'wrong'"));
    assert!(
        doctor(&app)
            .await
            .expect(1)
            .stdout
            .contains("invalid_client: check console.oidc.client_id and client_secret")
    );
    assert!(!app.log().contains(provider.client_secret()));
}
