//! Who may decide what through the API.

use futures::future::join_all;

use super::*;

#[tokio::test]
async fn each_verb_gives_its_status_and_one_audit_entry() {
    let app = App::start().await;
    for (verb, status) in [
        ("approve", "approved"),
        ("deny", "denied"),
        ("escalate", "escalated"),
        ("cancel", "cancelled"),
    ] {
        let id = app.create(json!({})).await;
        let path = format!("/v1/pauses/{id}/{verb}");
        let pause = app
            .operator()
            .post(&path, json!({"revision": 1, "note": "checked"}))
            .await
            .expect(200);
        assert_eq!(
            (&pause["status"], &pause["proceed"]),
            (&json!(status), &json!(verb == "approve"))
        );
        let by = json!({"kind": "key", "id": "alice-ops", "slack_user": ALICE});
        assert_eq!(
            (&pause["decision"]["by"], &pause["decision"]["note"]),
            (&by, &json!("checked"))
        );

        assert_eq!(app.claim(&id).await["pause"]["status"], status);
        let entry = app.entry(&id, &format!("pause.{status}")).await;
        assert_eq!((&entry["actor"], &entry["surface"]), (&by, &json!("api")));
    }
}

#[tokio::test]
async fn only_a_listed_person_decides_a_gate_and_errors_come_in_order() {
    let app = App::setup()
        .key("outsider", "operator", Some("U99OUT"))
        .start()
        .await;
    let id = app.create(json!({})).await;
    let try_as = async |client: Client, verb: &str, body: Value| {
        client.post(&format!("/v1/pauses/{id}/{verb}"), body).await
    };
    let current = || json!({"revision": 1});

    for client in [
        app.agent(),
        app.auditor(),
        app.unbound_operator(),
        app.key("outsider"),
    ] {
        for verb in ["approve", "deny", "escalate", "resume"] {
            try_as(client.clone(), verb, current())
                .await
                .problem(403, "not_allowed");
        }
    }
    try_as(app.auditor(), "cancel", current())
        .await
        .problem(403, "not_allowed");
    try_as(app.operator(), "resume", current())
        .await
        .problem(403, "not_allowed");
    try_as(app.operator(), "approve", json!({"revision": 2}))
        .await
        .problem(409, "stale_revision");
    assert_eq!(
        try_as(app.operator(), "approve", json!({}))
            .await
            .problem(422, "invalid_request")["field"],
        "revision"
    );
    assert_eq!(app.pause(&id).await["status"], "pending");
    let refusals = app
        .audit_events(&id)
        .await
        .into_iter()
        .filter(|event| event == "decision.refused");
    assert_eq!(refusals.count(), 20);
    assert_eq!(
        app.metric(r#"pausegate_refusals_total{code="not_allowed"}"#)
            .await,
        18.0
    );

    try_as(app.agent(), "cancel", json!({})).await.expect(200);
    try_as(app.other_agent(), "approve", current())
        .await
        .problem(404, "not_found");
    try_as(app.key("outsider"), "approve", current())
        .await
        .problem(403, "not_allowed");
    try_as(app.operator(), "approve", current())
        .await
        .problem(409, "not_pending");
}

#[tokio::test]
async fn racing_decisions_on_two_replicas_give_one_outcome() {
    let app = App::setup().replicas(2).start().await;
    for _ in 0..10 {
        let id = app.create(json!({})).await;
        let racing = ["approve", "deny", "escalate", "cancel"]
            .into_iter()
            .enumerate()
            .map(|(n, verb)| {
                let (client, path) = (app.operator().on(n % 2), format!("/v1/pauses/{id}/{verb}"));
                async move { client.post(&path, json!({"revision": 1})).await }
            });
        let (won, lost): (Vec<_>, Vec<_>) = join_all(racing)
            .await
            .into_iter()
            .partition(|reply| reply.status == 200);
        assert_eq!(won.len(), 1);
        lost.into_iter()
            .for_each(|reply| drop(reply.problem(409, "not_pending")));
        assert_eq!(app.pause(&id).await["status"], won[0].json["status"]);
    }
}

#[tokio::test]
async fn a_question_is_resumed_with_any_json_and_never_approved() {
    let app = App::start().await;
    for reason in ["await_input", "constraints_conflict"] {
        let id = app
            .create(json!({"reason": reason, "options": ["eu", "us"]}))
            .await;
        let resume = format!("/v1/pauses/{id}/resume");
        let approval = app
            .operator()
            .post(&format!("/v1/pauses/{id}/approve"), json!({"revision": 1}))
            .await;
        approval.problem(403, "not_allowed");
        app.agent()
            .post(&resume, json!({"payload": 1}))
            .await
            .problem(403, "not_allowed");

        let answer = r#"{"payload":{"n":123456789012345678901234567890}}"#;
        assert_eq!(
            app.operator().post_raw(&resume, answer).await.expect(200)["proceed"],
            true
        );
        let claim = app.try_claim(json!({"pause_id": id})).await;
        assert_eq!(claim.json["pause"]["status"], "resumed");
        assert!(claim.text().contains(&answer[1..answer.len() - 1]));
    }
}

#[tokio::test]
async fn an_external_event_is_resumed_by_its_owner_once() {
    let app = App::start().await;
    let request =
        json!({"reason": "external_event", "url": "https://idp.example/consent?nonce=n0nce"});
    let id = app.create(request.clone()).await;
    let resume = format!("/v1/pauses/{id}/resume");
    assert_eq!(app.pause(&id).await["url"], request["url"]);
    assert_eq!(
        app.operator().get(&format!("/v1/pauses/{id}")).await.json["url"],
        "https://idp.example/[masked]"
    );

    app.operator()
        .post(&resume, json!({}))
        .await
        .problem(403, "not_allowed");
    assert_eq!(
        app.agent().post(&resume, json!({})).await.expect(200)["status"],
        "resumed"
    );
    app.agent()
        .post(&resume, json!({}))
        .await
        .problem(409, "not_pending");
    assert!(!json!(app.audit(&id).await).to_string().contains("n0nce"));

    let refused = app.create(request).await;
    let denial = app
        .agent()
        .post(&format!("/v1/pauses/{refused}/deny"), json!({}))
        .await;
    assert_eq!(denial.expect(200)["status"], "denied");
}

#[tokio::test]
async fn an_edit_is_refused_unless_both_sides_allow_it_and_the_route_stays() {
    let routes = r#"
        [[routes]]
        name = "large"
        when = "args.amount > 500"
        channel = "C0APPROVALS"
        approvers = ["U02BOB"]
        [[routes]]
        name = "small"
        channel = "C0APPROVALS"
        approvers = ["U01ALICE"]
        allow_edit = true
    "#;
    let app = App::setup().routes(routes).start().await;
    let action = json!({"tool": "refund", "args": {"amount": 20, "token": "t0ps3cret"}});
    let edit = async |id: &str, args: Value| {
        app.operator()
            .post(
                &format!("/v1/pauses/{id}/approve"),
                json!({"revision": 1, "args": args}),
            )
            .await
    };
    let fixed = app.create(json!({"action": action})).await;
    edit(&fixed, json!({"amount": 10}))
        .await
        .problem(422, "edit_refused");

    let id = app
        .create(json!({"action": action, "editable": true}))
        .await;
    for args in [
        json!({"amount": 900}),
        json!({"amount": "900"}),
        json!([1]),
        json!({"amount": 1, "x": "[masked]"}),
    ] {
        edit(&id, args).await.problem(422, "edit_refused");
    }
    assert_eq!(
        edit(&id, json!({"amount": 10, "token": "[masked]"}))
            .await
            .expect(200)["revision"],
        2
    );
    let pause = app.claim(&id).await["pause"].take();
    assert_eq!(
        pause["decision"]["args"],
        json!({"amount": 10, "token": "t0ps3cret"})
    );
    assert_eq!(pause["action"], action);
    let listed = app
        .cli(keys::AUDITOR, &["list", "--status", "approved"])
        .await;
    assert!(listed.expect(0).stdout.contains("(edited) Delete"));
}

#[tokio::test]
async fn an_auto_route_approves_gates_only() {
    let app = App::setup()
        .routes("[[routes]]\nname = 'reads'\nauto = 'approve'")
        .start()
        .await;
    let id = app.create(json!({})).await;
    assert_eq!(
        app.claim(&id).await["pause"]["decision"]["by"],
        json!({"kind": "policy", "id": "reads"})
    );

    let question = json!({"run_id": "r", "summary": "Which region?", "reason": "await_input"});
    app.agent()
        .post("/v1/pauses", question)
        .await
        .problem(422, "no_route");
    assert_eq!(
        app.pause(&app.held("held").await).await["status"],
        "pending"
    );
}
