use super::*;

async fn assert_ended(app: &App, id: &str, run: &str, why: &str) {
    assert!(!is_covered(app, delete(run, "t")).await, "{why}");
    assert!(app.operator().list("/v1/grants").await.is_empty());
    assert_eq!(app.pause(id).await["grant"]["ended"]["why"], why);
    let events = app.audit_events(id).await;
    let of_grants: Vec<_> = events
        .iter()
        .filter(|event| event.starts_with("grant."))
        .collect();
    assert_eq!(of_grants, ["grant.given", "grant.ended"]);
}

#[tokio::test]
async fn it_ends_at_its_time_with_nobody_looking() {
    let app = start(&[PEOPLE, GRANT]).await;
    let id = app.create(delete("r", "t")).await;
    approve(app.operator(), &id, Some("1s")).await.expect(200);
    eventually("its end", async || {
        app.pause(&id).await["grant"]["ended"].as_object().map(drop)
    })
    .await;
    assert_ended(&app, &id, "r", "expired").await;
}

#[tokio::test]
async fn it_ends_when_revoked_by_someone_who_may() {
    let app = start(&[PEOPLE, GRANT]).await;
    let id = grant(&app, delete("r", "t")).await;
    let path = format!("/v1/grants/{id}/revoke");
    app.auditor()
        .post(&path, json!({}))
        .await
        .problem(403, "not_allowed");
    app.other_agent()
        .post(&path, json!({}))
        .await
        .problem(404, "not_found");
    assert!(is_covered(&app, delete("r", "t")).await);
    for _ in 0..2 {
        app.unbound_operator()
            .post(&path, json!({}))
            .await
            .expect(200);
    }
    assert_ended(&app, &id, "r", "revoked").await;
}

#[tokio::test]
async fn a_hold_a_stop_or_a_restore_ends_it_for_good() {
    let app = start(&[PEOPLE, GRANT]).await;
    for (run, kind) in [("a", "runs"), ("b", "workflows"), ("resting", "workflows")] {
        let id = grant(&app, delete(run, "t")).await;
        if run == "resting" {
            app.agent()
                .post("/v1/runs/resting/finish", json!({"reusable": true}))
                .await
                .expect(200);
        }
        for verb in ["pause", "resume"] {
            app.operator()
                .post(&format!("/v1/{kind}/{run}/{verb}"), json!({}))
                .await
                .expect(200);
        }
        assert_ended(&app, &id, run, "run_halted").await;
    }
    let id = grant(&app, delete("c", "t")).await;
    app.operator()
        .post("/v1/recover", json!({}))
        .await
        .expect(200);
    assert_ended(&app, &id, "c", "restored").await;
}

#[tokio::test]
async fn a_change_of_its_route_ends_it_for_good() {
    let mut app = start(&[PEOPLE, GRANT]).await;
    let id = grant(&app, delete("r", "t")).await;
    app.reload(|setup| setup.toml("limits.labels = 10")).await;
    assert!(is_covered(&app, delete("r", "t")).await);
    app.reload(|setup| setup.routes(&route(&[PEOPLE, GRANT, "timeout = '1h'"])))
        .await;
    app.reload(|setup| setup.routes(&route(&[PEOPLE, GRANT])))
        .await;
    assert_ended(&app, &id, "r", "route_changed").await;
}

#[tokio::test]
async fn it_waits_out_a_failed_lookup_and_ends_when_its_giver_leaves_the_group() {
    let routes = route(&["approvers = ['S03FINANCE']", GRANT]);
    let app = App::setup()
        .routes(&routes)
        .toml("slack.directory_cache = 0")
        .start()
        .await;
    let id = grant(&app, delete("r", "t")).await;
    app.slack
        .inject(Fault::error("usergroups.users.list", "internal_error"));
    assert!(!is_covered(&app, delete("r", "t")).await);
    app.slack.clear_faults();
    eventually("a use", async || {
        is_covered(&app, delete("r", "t")).await.then_some(())
    })
    .await;

    app.slack.set_group("S03FINANCE", &[BOB]);
    assert_ended(&app, &id, "r", "approver_left").await;
}

#[tokio::test]
async fn no_answer_gives_the_owner_a_receipt_that_a_hold_withholds() {
    let app = start(&[PEOPLE, GRANT]).await;
    let id = grant(&app, delete("r", "invoices")).await;
    let claim = app.claim(&id).await;
    app.held("r").await;
    let (agent, revoke) = (app.agent(), format!("/v1/grants/{id}/revoke"));
    for pause in [
        app.use_claim(&claim, "release", json!({}))
            .await
            .expect(200),
        agent.post(&revoke, json!({})).await.expect(200),
        app.pause(&id).await,
        agent.list("/v1/pauses?status=approved").await.remove(0),
    ] {
        assert!(pause["status"] == "approved" && pause["decision"]["receipt"].is_null());
    }
    app.steer("r", "resume", json!({})).await.expect(200);
    let pause = agent.post(&revoke, json!({})).await.expect(200);
    assert!(pause["decision"]["receipt"].is_string());
}
