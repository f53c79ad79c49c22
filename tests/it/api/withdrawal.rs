//! The request field `withdraw_after`.

use super::*;

/// Returns once a request that nobody waits on has had the time to be withdrawn.
async fn let_time_pass(app: &App, seconds: u64) -> String {
    let id = app.create(json!({"withdraw_after": seconds})).await;
    app.entry(&id, "pause.cancelled").await;
    id
}

#[tokio::test]
async fn a_request_is_withdrawn_unless_its_owner_waits_on_it() {
    let app = App::setup().replicas(2).start().await;
    let wait_as = async |client: Client, claims: bool| {
        let id = app.create(json!({"withdraw_after": 4})).await;
        let pause = id.clone();
        let waiting = tokio::spawn(async move {
            match claims {
                true => {
                    client
                        .post("/v1/claims", json!({"pause_id": pause, "wait": 60}))
                        .await
                }
                false => client.get(&format!("/v1/pauses/{pause}?wait=60s")).await,
            }
        });
        (id, waiting)
    };
    let polled = wait_as(app.agent().on(1), false).await;
    let claimed = wait_as(app.agent(), true).await;
    let (_, watched_by_another) = wait_as(app.operator(), false).await;
    let ordinary = app.create(json!({})).await;
    let abandoned = let_time_pass(&app, 6).await;

    assert_eq!(
        watched_by_another.await.unwrap().expect(200)["status"],
        "cancelled"
    );
    let note = app.pause(&abandoned).await["decision"]["note"].to_string();
    assert!(note.contains("has not waited"), "{note}");
    assert_eq!(app.pause(&ordinary).await["status"], "pending");
    for (id, waiting) in [polled, claimed] {
        assert_eq!(app.pause(&id).await["status"], "pending");
        waiting.abort();
        app.entry(&id, "pause.cancelled").await;
    }
}

#[tokio::test]
async fn an_outage_of_the_service_does_not_count() {
    let mut app = App::start().await;
    let id = app.create(json!({"withdraw_after": 3})).await;
    app.kill(0);
    // The time that passes is what is being tested.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    let back = pausegate_wire::time::Time::now();
    app.restart(0).await;
    let at = app.entry(&id, "pause.cancelled").await["at"].take();
    let at: pausegate_wire::time::Time = serde_json::from_value(at).unwrap();
    assert!(
        at.since(back).as_millis() >= 2900,
        "withdrawn at {at}, back at {back}"
    );
}
