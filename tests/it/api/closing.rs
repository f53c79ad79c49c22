//! Hand-backs that end without an ack: closed by the service, or dismissed by an operator.

use pausegate_wire::time::Time;

use super::*;

const BY_RULE: &str = "[[routes]]\nname = 'routine'\nwhen = 'tool == \"read\"'\nauto = 'approve'\n\
    [[routes]]\nname = 'default'\nchannel = 'C0APPROVALS'\napprovers = ['U01ALICE']";

async fn wait_owed(app: &App, count: u32) {
    eventually("the hand-backs to be closed", async || {
        (app.metric("pausegate_handbacks_undelivered").await == f64::from(count)).then_some(())
    })
    .await;
}

#[tokio::test]
async fn stopping_and_resuming_sessions_leaves_nothing_owed() {
    let app = App::setup().routes(BY_RULE).replicas(2).start().await;
    let ask =
        |run: u32| json!({"run_id": format!("s{run}"), "workflow": "w", "withdraw_after": "1h"});
    let mut asked = Vec::new();
    for run in 0..5 {
        asked.push(app.create(ask(run)).await);
    }
    let worker = app
        .approved(json!({"run_id": "worker", "workflow": "w"}))
        .await;
    app.steer_workflow("w", "pause").await;
    let held = app.boundary("s0", json!({})).await["hold"].take();
    let parked = app.boundary("s1", json!({"checkpoint": 7})).await["hold"].take();
    for id in &asked {
        app.agent()
            .post(&format!("/v1/pauses/{id}/cancel"), json!({}))
            .await
            .expect(200);
    }
    wait_owed(&app, 1).await;
    app.steer_workflow("w", "resume").await;
    // The worker's approval and its hold are left, and so is the hold that has a checkpoint.
    wait_owed(&app, 3).await;
    assert_eq!(app.claim(&id_of(&parked)).await["checkpoint"], 7);
    assert_eq!(app.claim(&worker).await["pause"]["status"], "approved");

    let handback = app.pause(&id_of(&held)).await["handback"].take();
    assert_eq!(
        [
            &handback["state"],
            &handback["closed"],
            &handback["outcome"]
        ],
        [&json!("done"), &json!("unclaimed"), &Value::Null]
    );
    assert_eq!(
        app.entry(&asked[0], "handback.closed").await["why"],
        "the request was withdrawn"
    );
    // An agent that comes back after all still hears, once.
    let claim = app.claim(&asked[0]).await;
    assert_eq!(claim["pause"]["status"], "cancelled");
    let acked = app.use_claim(&claim, "ack", json!({})).await.expect(200);
    assert!(acked["handback"]["closed"].is_null());
    app.try_claim(json!({"pause_id": asked[0]}))
        .await
        .expect(204);
}

#[tokio::test]
async fn a_go_ahead_is_closed_for_good_once_its_caller_has_gone_but_not_while_it_waits() {
    let app = App::setup().routes(BY_RULE).start().await;
    let call = |run: &str| json!({"run_id": run, "withdraw_after": 2, "action": {"tool": "read"}});
    app.held("held").await;
    let waited_for = app.create(call("held")).await;
    let (claim, ()) = tokio::join!(app.claim(&waited_for), async {
        let unclaimed = app.create(call("gone")).await;
        let crashed = app.create(call("crashed")).await;
        let lapsing = app
            .try_claim(json!({"pause_id": crashed, "lease": 0.1}))
            .await
            .expect(200);
        let withdrawn = app.create(json!({"withdraw_after": 1})).await;
        for id in [&unclaimed, &crashed, &withdrawn] {
            app.entry(id, "handback.closed").await;
        }
        for id in [&unclaimed, &crashed] {
            app.try_claim(json!({"pause_id": id})).await.expect(204);
            assert!(app.pause(id).await["decision"]["receipt"].is_null());
        }
        let late = app
            .use_claim(&lapsing, "ack", json!({"outcome": "ran"}))
            .await;
        assert_eq!(late.expect(200)["handback"]["outcome"], "ran");
        app.steer("held", "resume", json!({})).await.expect(200);
    });
    assert!(claim["pause"]["decision"]["receipt"].is_string());
}

#[tokio::test]
async fn only_an_operator_dismisses_and_only_what_has_failed() {
    let app = App::start().await;
    let id = app.approved(json!({"checkpoint": 1})).await;
    let path = format!("/v1/pauses/{id}/dismiss");
    app.operator()
        .post(&path, json!({}))
        .await
        .problem(409, "not_failed");
    let claim = app.claim(&id).await;
    app.use_claim(
        &claim,
        "release",
        json!({"retry": false, "error": "no database"}),
    )
    .await
    .expect(200);
    for client in [app.agent(), app.auditor()] {
        client
            .post(&path, json!({}))
            .await
            .problem(403, "not_allowed");
    }
    assert_eq!(app.metric("pausegate_handbacks_failed").await, 1.0);

    app.cli(keys::OPERATOR, &["dismiss", &id, "--note", "done by hand"])
        .await
        .expect(0);
    assert_eq!(app.metric("pausegate_handbacks_failed").await, 0.0);
    let (pause, entry) = (
        app.pause(&id).await,
        app.entry(&id, "handback.dismissed").await,
    );
    assert_eq!(pause["handback"]["closed"], "dismissed");
    assert!(pause["decision"]["receipt"].is_null() && pause["handback"]["outcome"].is_null());
    assert_eq!(
        (&entry["actor"]["id"], &entry["note"]),
        (&json!(keys::OPERATOR), &json!("done by hand"))
    );
    app.try_claim(json!({"pause_id": id})).await.expect(204);
    app.use_claim(&claim, "ack", json!({"outcome": "ran"}))
        .await
        .problem(409, "claim_lost");
    let again = app
        .operator()
        .post(&format!("/v1/pauses/{id}/redeliver"), json!({}))
        .await;
    again.problem(409, "not_failed");
}

#[tokio::test]
async fn a_cancelled_runs_approval_fails_without_raising_the_alert() {
    let app = App::start().await;
    let broken = app.approved(json!({"run_id": "broken"})).await;
    app.use_claim(
        &app.claim(&broken).await,
        "release",
        json!({"retry": false}),
    )
    .await
    .expect(200);
    let void = app.approved(json!({"run_id": "cancelled"})).await;
    app.steer("cancelled", "cancel", json!({}))
        .await
        .expect(200);
    app.entry(&void, "handback.failed").await;

    let failed = app.operator().list("/v1/pauses?handback=failed").await;
    assert_eq!(failed.len(), 2);
    assert_eq!(app.metric("pausegate_handbacks_failed").await, 1.0);
    app.cli(keys::OPERATOR, &["dismiss", &void]).await.expect(0);
    assert_eq!(app.metric("pausegate_handbacks_failed").await, 1.0);
}

#[tokio::test]
async fn what_a_cancelled_run_or_its_own_agent_gave_up_is_closed_and_frees_its_room() {
    let app = App::start().await;
    let checkpoint = "x".repeat(100_000);
    let approved = app
        .approved(json!({"run_id": "gone", "checkpoint": checkpoint}))
        .await;
    app.held("gone").await;
    let hold = id_of(
        &app.boundary("gone", json!({"checkpoint": checkpoint}))
            .await["hold"],
    );
    app.steer("gone", "resume", json!({})).await.expect(200);
    app.steer("gone", "cancel", json!({})).await.expect(200);
    let withdrawn = app.create(json!({"run_id": "other"})).await;
    let cancel = format!("/v1/pauses/{withdrawn}/cancel");
    app.agent().post(&cancel, json!({})).await.expect(200);
    for id in [&approved, &hold] {
        app.entry(id, "handback.failed").await;
    }

    // Ten minutes pass, and the cancelled run is forgotten.
    let store = app.store();
    let forget = ["HDEL", "{pausegate}:runs:all", "etl-agent/gone"];
    assert_eq!(app.redis().command::<u32>(&forget).await.unwrap(), 1);
    for id in [&approved, &hold, &withdrawn] {
        eventually("the pause to be backdated", async || {
            let before = store.pause(id.parse().unwrap()).await.unwrap().unwrap();
            let mut pause = before.clone().into_inner();
            pause.state.decision.as_mut()?.at = Time::from_millis(store.now().millis() - 600_000);
            let mut commit = store.commit();
            commit.put_pause(Some(&before), &pause, None);
            commit.apply().await.unwrap().is_done().then_some(())
        })
        .await;
    }
    for id in [&approved, &hold, &withdrawn] {
        app.entry(id, "handback.closed").await;
    }
    assert!(store.usage_by_key().await.unwrap()[keys::AGENT].open < 10_000);
    for id in [&approved, &hold] {
        app.try_claim(json!({"pause_id": id})).await.expect(204);
        assert!(app.pause(id).await["decision"]["receipt"].is_null());
    }
    assert_eq!(app.claim(&withdrawn).await["pause"]["status"], "cancelled");
}
