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

#[tokio::test]
async fn a_worker_never_takes_what_another_process_waits_for() {
    let app = App::start().await;
    let waited_for = json!({"workflow": "w", "withdraw_after": "1h"});
    let (new, old) = (
        app.approved(waited_for.clone()).await,
        app.approved(waited_for).await,
    );
    // The last release put such a pause in the workers' queue.
    let queue = format!("{{pausegate}}:offers:{}", keys::AGENT);
    redis_line(app.redis(), &format!("ZADD {queue} 0 {old}")).await;
    let for_workers = app.approved(json!({"workflow": "w"})).await;

    let claim = app.try_claim(json!({})).await.expect(200);
    assert_eq!(id_of(&claim["pause"]), for_workers);
    app.use_claim(&claim, "ack", json!({})).await.expect(200);
    for request in [json!({}), json!({"workflow": "w"})] {
        app.try_claim(request).await.expect(204);
    }
    assert_eq!(
        app.redis()
            .command::<u64>(&["ZCARD", &queue])
            .await
            .unwrap(),
        0
    );
    for id in [new, old] {
        let claim = app.claim(&id).await;
        app.use_claim(&claim, "ack", json!({})).await.expect(200);
    }
}
