//! What Harbor's pauses become.

use super::*;

in_both_forms!(
    a_gate_becomes_one_card_and_the_click_goes_back,
    whatever_harbor_calls_its_own_ending_closes_the_card,
    what_harbor_never_told_is_plain_on_the_card,
    only_the_watched_session_gets_cards,
    an_admin_steers_other_users_in_the_named_tenants,
);

async fn a_gate_becomes_one_card_and_the_click_goes_back(form: Form) {
    let it = Bridged::start(form).await;
    let pause = it.park(Parked::gate("invoices")).await;
    assert_eq!(pause["key"], "harbor:prod");
    assert_eq!(
        pause["action"],
        json!({"tool": "drop_table", "args": {"table": "invoices"}})
    );
    let card = it.app.card(&id_of(&pause)).await;
    assert_says(&card.visible_text().into(), "it loses data");
    it.app.click(BOB, &card, "approve").await;

    let pause = it.ended(&pause, "done", "Harbor confirmed approve").await;
    assert_eq!(pause["handback"]["outcome"], "ran");
    let [control] = &it.harbor.controls()[..] else {
        panic!("one control")
    };
    assert_eq!(control.token(), Some("token-invoices"));
    assert_says(&control.payload["reason"], "approved by U02BOB");
    assert_eq!(it.pauses().await.len(), 1);
}

async fn whatever_harbor_calls_its_own_ending_closes_the_card(form: Form) {
    let it = Bridged::start(form).await;
    for decision in ["approve", "reject", "timeout", "interrupted", "superseded"] {
        let pause = it.park(Parked::gate(decision)).await;
        it.app.card(&id_of(&pause)).await;
        (it.harbor).with(|runtime| runtime.resolve(&format!("token-{decision}"), decision));
        it.closed(&pause, &format!("resolved in Harbor: {decision}"))
            .await;
        it.app.closed_card(&id_of(&pause)).await;
    }
    assert!(it.methods().is_empty());
}

async fn what_harbor_never_told_is_plain_on_the_card(form: Form) {
    let it = Bridged::start(form).await;
    it.harbor.with(|runtime| {
        runtime.list(Parked::gate("a"));
        runtime.write(": stream.replay_unavailable cursor too old\n\n");
    });
    let pause = it
        .pause_of(if form == Form::Old {
            "unknown-token-a"
        } else {
            "run-a"
        })
        .await;
    let text = it.app.card(&id_of(&pause)).await.visible_text().to_owned();
    assert!(
        text.contains("Arguments missing") && text.contains("drop_table"),
        "{text}"
    );
    assert_eq!(text.contains("Run id missing"), form == Form::Old);
    it.decide(&pause, "approve").await;
    match form {
        Form::Recorded | Form::Old => it.ended(&pause, "failed", "run id").await,
        Form::New => it.ended(&pause, "done", "confirmed approve").await,
    };
}

async fn only_the_watched_session_gets_cards(form: Form) {
    let it = Bridged::start(form).await;
    it.harbor.with(|runtime| {
        runtime.park(Parked::gate("a").of(["dev", "dev", "other"]));
        runtime.park(Parked::gate("b").of(["dev", "eve", "main"]));
    });
    it.park(Parked::gate("c")).await;
    // A pause that only the list shows takes the longest way to its card.
    it.harbor.with(|runtime| {
        runtime.list(Parked::gate("d"));
        runtime.write("event: pause.requested\ndata: not json\n\n");
    });
    it.pause_of(if form == Form::Old {
        "unknown-token-d"
    } else {
        "run-d"
    })
    .await;
    assert_eq!(it.pauses().await.len(), 2);
}

async fn an_admin_steers_other_users_in_the_named_tenants(form: Form) {
    let it = Bridged::start_with(form, App::setup(), "admin = true\ntenants = ['acme']").await;
    it.harbor.with(|runtime| {
        runtime.allows_impersonation = true;
        runtime.park(Parked::gate("x").of(["unnamed", "eve", "s"]));
    });
    for (name, who) in [("a", ["acme", "eve", "s1"]), ("b", ["dev", "dev", "s2"])] {
        let pause = it.park(Parked::gate(name).of(who)).await;
        assert_eq!(pause["labels"]["user"], who[1]);
        it.approves(&pause).await;
    }
    assert_eq!(it.pauses().await.len(), 2);

    let own = it.park(Parked::gate("c").of(["acme", ALICE, "s3"])).await;
    let refused = it.post(&own, "approve", json!({"revision": 1})).await;
    assert_says(&refused.problem(403, "not_allowed")["detail"], "their own");
}

#[tokio::test]
async fn an_oauth_pause_shows_its_link_and_is_never_resumed_by_us() {
    let it = Bridged::start(Form::Old).await;
    let pause = it
        .park(Parked::oauth("a", "https://id.example/auth?state=n0nce"))
        .await;
    assert_eq!(pause["reason"], "external_event");
    let text = it.app.card(&id_of(&pause)).await.visible_text().to_owned();
    assert!(
        text.contains("id.example") && text.contains("github"),
        "{text}"
    );
    assert!(!format!("{text}{pause}").contains("n0nce"));
    it.post(&pause, "resume", json!({}))
        .await
        .problem(403, "not_allowed");
    it.harbor
        .with(|runtime| runtime.resolve("token-a", "resume"));
    it.closed(&pause, "resolved in Harbor: resume").await;

    for parked in [
        Parked::oauth("b", "http://id.example/"),
        Parked::new("c", "new_reason"),
    ] {
        let pause = it.park(parked).await;
        assert_eq!(pause["reason"], "external_event");
        assert_says(&pause["summary"], "Link missing");
        it.decide(&pause, "deny").await;
        it.ended(&pause, "done", "confirmed reject").await;
    }
    assert_eq!(it.methods(), ["reject", "reject"]);
}

#[tokio::test]
async fn a_pause_with_no_route_is_logged_and_gets_its_card_once_there_is_one() {
    let route = |name: &str, when: &str| {
        format!(
            "[[routes]]\nname = '{name}'\nwhen = '{when}'\nchannel = 'C0APPROVALS'\napprovers = ['U01ALICE']"
        )
    };
    let setup = App::setup().routes(&route("some", r#"args.table == "b""#));
    let mut it = Bridged::start_with(Form::Old, setup, "session = 'main'").await;
    it.harbor.with(|runtime| runtime.park(Parked::gate("a")));
    let line = it.app.wait_log("gets no card").await;
    assert!(
        line.contains("token-a") && line.contains("no route"),
        "{line}"
    );
    it.approves(&it.park(Parked::gate("b")).await).await;
    assert_eq!(it.app.log().matches("gets no card").count(), 1);

    it.app
        .reload(|setup| setup.toml(&route("rest", "true")))
        .await;
    it.harbor.with(|runtime| runtime.park(Parked::gate("c")));
    it.approves(&it.pause_of("run-a").await).await;
}

#[tokio::test]
async fn a_rule_cannot_approve_arguments_that_it_has_not_seen() {
    let setup = App::setup()
        .routes("[[routes]]\nname = 'all'\nwhen = 'tool == \"drop_table\"'\nauto = 'approve'");
    let it = Bridged::start_with(Form::New, setup, "session = 'main'").await;
    let blind = it
        .park(Parked {
            companion: None,
            ..Parked::gate("a")
        })
        .await;
    it.ended(&blind, "failed", "arguments are missing").await;
    it.ended(
        &it.park(Parked::gate("b")).await,
        "done",
        "confirmed approve",
    )
    .await;
    let [control] = &it.harbor.controls()[..] else {
        panic!("one control")
    };
    assert_says(&control.payload["reason"], "approved by the rule all");
}

#[tokio::test]
async fn a_pause_that_cannot_be_resumed_is_closed() {
    let it = Bridged::start(Form::New).await;
    let pause = it.park(Parked::gate("a")).await;
    it.harbor.with(|runtime| {
        runtime.open[0].is_available = false;
        runtime.write(": stream.replay_unavailable\n\n");
    });
    it.closed(&pause, "no longer open").await;
    assert_eq!(it.pauses().await.len(), 1);
}
