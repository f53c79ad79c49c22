//! Redis down, frozen, full, cut off, or unfit.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use rustix::process::{Pid, kill_process};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::*;

async fn approve(app: &App, id: &str) -> Reply {
    app.operator()
        .post(&format!("/v1/pauses/{id}/approve"), json!({"revision": 1}))
        .await
}

#[tokio::test]
async fn with_redis_down_nothing_is_approved_and_the_service_recovers() {
    let mut app = App::setup()
        .redis_args(&["--appendfsync", "always"])
        .start()
        .await;
    let id = app.create(json!({})).await;
    let card = app.card(&id).await;
    app.redis_mut().kill();

    let refused = app.agent().post("/v1/pauses", request()).await;
    assert_eq!(refused.header("retry-after"), "1");
    refused.problem(503, "store_unavailable");
    approve(&app, &id).await.problem(503, "store_unavailable");
    assert_eq!(
        app.slack
            .person(ALICE)
            .click(&card, "approve")
            .await
            .unwrap()
            .status,
        503
    );
    app.wait_ready(false).await;
    app.anonymous().get("/healthz").await.expect(200);

    app.restart(0).await;
    app.redis_mut().restart().await.unwrap();
    app.wait_ready(true).await;
    assert_eq!(app.pause(&id).await["status"], "pending");
    round_trip(&app).await;
}

#[tokio::test]
async fn a_write_that_a_frozen_redis_gets_to_after_we_gave_up_is_not_made() {
    // The round trip runs under this time-out too, so it must outlast a stall of the machine.
    let app = App::setup().toml("redis.timeout = 6").start().await;
    round_trip(&app).await;
    let redis = Pid::from_raw(app.redis().pid().unwrap().try_into().unwrap()).unwrap();
    kill_process(redis, Signal::STOP).unwrap();
    let first = app.agent().post("/v1/pauses", request()).await;
    let second = app.agent().post("/v1/pauses", request()).await;
    kill_process(redis, Signal::CONT).unwrap();
    first.problem(503, "store_unavailable");
    second.problem(503, "store_unavailable");

    app.wait_ready(true).await;
    assert_eq!(app.agent().list("/v1/pauses?run_id=r").await.len(), 0);
}

/// Passes all on, but once `armed`, hangs up in place of the answer to the first new pause.
async fn cutting_proxy(redis_port: u16, armed: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let relay = move |mut client: TcpStream, armed: Arc<AtomicBool>| async move {
        let mut redis = TcpStream::connect(("127.0.0.1", redis_port)).await?;
        let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            tokio::select! {
                read = client.read(&mut up) => {
                    let sent = &up[..read?];
                    redis.write_all(sent).await?;
                    let is_create = sent.windows(5).any(|word| word == b":ttl:");
                    if sent.is_empty() || (is_create && armed.swap(false, Ordering::SeqCst)) {
                        redis.shutdown().await?;
                        return redis.read_to_end(&mut down).await;
                    }
                }
                read = redis.read(&mut down) => match read? {
                    0 => return Ok(0),
                    length => client.write_all(&down[..length]).await?,
                },
            }
        }
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, armed.clone()));
        }
    });
    url
}

#[tokio::test]
async fn a_connection_cut_after_the_write_loses_nothing_and_repeats_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &[]).await.unwrap();
    let armed = Arc::new(AtomicBool::new(false));
    let app = App::setup()
        .redis_url(&cutting_proxy(redis.port().unwrap(), armed.clone()).await)
        .start()
        .await;
    armed.store(true, Ordering::SeqCst);

    let agent = app.agent().header("idempotency-key", "k");
    agent
        .post("/v1/pauses", request())
        .await
        .problem(503, "store_unavailable");
    app.wait_ready(true).await;
    let id = id_of(&agent.post("/v1/pauses", request()).await.expect(200));
    app.card(&id).await;
    assert_eq!(app.agent().list("/v1/pauses").await.len(), 1);
}

#[tokio::test]
async fn a_full_redis_refuses_new_pauses_and_lets_pending_ones_end() {
    let app = App::start().await;
    let clicked = app.create(json!({"checkpoint": 7})).await;
    let card = app.card(&clicked).await;
    let stale = app.create(json!({})).await;
    app.card(&stale).await;
    app.redis()
        .command::<()>(&["CONFIG", "SET", "maxmemory", "1"])
        .await
        .unwrap();

    let problem = app
        .agent()
        .post("/v1/pauses", request())
        .await
        .problem(503, "store_full");
    assert!(problem["detail"].as_str().unwrap().contains("maxmemory"));
    app.agent()
        .post("/v1/runs/r/messages", json!({"content": 1}))
        .await
        .problem(503, "store_full");
    assert_eq!(app.agent().list("/v1/pauses").await.len(), 2);
    app.click(ALICE, &card, "approve").await;
    let claim = app.claim(&clicked).await;
    app.use_claim(&claim, "ack", json!({})).await.expect(200);
    app.let_deadline_come(&stale).await;
    app.wait_status(&stale, "expired").await;
    for (id, event) in [(&clicked, "pause.approved"), (&stale, "pause.expired")] {
        app.closed_card(id).await;
        app.entry(id, event).await;
    }
    app.wait_ready(true).await;
}

#[tokio::test]
async fn a_key_of_the_wrong_type_stops_a_change_before_any_of_it_is_written() {
    let app = App::start().await;
    let id = app.create(json!({})).await;
    app.redis()
        .command::<()>(&["SET", "{pausegate}:offers:etl-agent", "x"])
        .await
        .unwrap();

    approve(&app, &id).await.problem(503, "store_unavailable");
    assert_eq!(app.pause(&id).await["status"], "pending");
    assert!(
        !app.audit_events(&id)
            .await
            .contains(&"pause.approved".into())
    );
}

#[tokio::test]
async fn an_evicting_redis_is_refused_unless_overridden() {
    let risky = ["--maxmemory-policy", "allkeys-lru"];
    let mut app = App::setup().redis_args(&risky).prepare().await;
    assert!(
        app.refusal_to_start()
            .await
            .contains("set it to noeviction")
    );

    app.rewrite_config(|setup| setup.toml("redis.allow_eviction = true"));
    app.restart(0).await;
    app.create(json!({})).await;
}
