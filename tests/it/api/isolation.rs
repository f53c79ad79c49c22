//! One key cannot read, starve or fill up another.

use futures::future::join_all;
use pausegate::pause::{GateJob, Job};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::*;

async fn say(client: &Client, content: Value) -> Reply {
    client
        .post("/v1/runs/r/messages", json!({"content": content}))
        .await
}

async fn ask(client: &Client, request: Value) -> Reply {
    let mut body = json!({"run_id": "r", "workflow": "shared", "summary": "Delete rows"});
    body.as_object_mut()
        .unwrap()
        .extend(request.as_object().unwrap().clone());
    client.post("/v1/pauses", body).await
}

#[tokio::test]
async fn no_cursor_tells_of_another_key() {
    let app = App::start().await;
    let opening = async || {
        let mut response = app
            .agent()
            .request(Method::GET, "/v1/events")
            .send()
            .await
            .unwrap();
        response.chunk().await.unwrap()
    };
    let paths = [
        "pauses?",
        "pauses?run_id=r&",
        "pauses?workflow=shared&",
        "runs?",
        "runs?state=paused&",
    ];
    let pages = async || {
        let agent = app.agent();
        let reads = paths.map(async |path| {
            agent.get(&format!("/v1/{path}limit=1")).await.json["next_cursor"].take()
        });
        join_all(reads).await
    };
    ask(&app.agent(), json!({})).await.expect(201);
    let before = (pages().await, opening().await);
    for run in ["r", "secret-1", "secret-2"] {
        ask(&app.other_agent(), json!({"run_id": run}))
            .await
            .expect(201);
    }
    assert_eq!((pages().await, opening().await), before);

    for run in ["mine-1", "mine-2"] {
        ask(&app.agent(), json!({"run_id": run})).await.expect(201);
        ask(
            &app.other_agent(),
            json!({"run_id": format!("secret-{run}")}),
        )
        .await
        .expect(201);
    }
    let cursor = app.agent().get("/v1/runs?limit=1").await.expect(200)["next_cursor"].take();
    assert!(
        cursor
            .as_str()
            .unwrap()
            .ends_with(&hex::encode("etl-agent/mine-2"))
    );
    assert_eq!(app.agent().list("/v1/runs?limit=1").await.len(), 3);
    assert_eq!(app.operator().list("/v1/runs?limit=1").await.len(), 8);
    assert_eq!(
        app.operator()
            .list("/v1/pauses?limit=3&workflow=shared")
            .await
            .len(),
        8
    );
}

#[tokio::test]
async fn a_key_that_floods_a_small_redis_meets_its_budget_and_the_others_go_on() {
    let mut app = App::setup()
        .redis_args(&["--maxmemory", "16mb"])
        .start()
        .await;
    let (flooder, large) = (app.other_agent(), json!("x".repeat(200_000)));
    let mut refused = None;
    for _ in 0..64 {
        refused = Some(say(&flooder, large.clone()).await).filter(|reply| reply.status != 201);
    }
    let problem = refused.unwrap().problem(429, "limit_exceeded");
    assert_eq!(problem["limit"], "stored");
    ask(&flooder, json!({"checkpoint": large}))
        .await
        .problem(429, "limit_exceeded");
    ask(&app.agent(), json!({"checkpoint": large}))
        .await
        .expect(201);
    say(&app.agent(), large.clone()).await.expect(201);

    app.reload(|setup| setup.toml("retention = 1")).await;
    eventually("retention to free the budget", async || {
        (say(&flooder, large.clone()).await.status == 201).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_budget_counts_held_messages_and_runs_and_gives_them_back() {
    let app = App::setup().toml("limits.stored = 100000").start().await;
    app.held("r").await;
    let (agent, large) = (app.agent(), json!("x".repeat(40_000)));
    let first = say(&agent, large.clone()).await.expect(201);
    say(&agent, large.clone()).await.expect(201);
    say(&agent, large.clone())
        .await
        .problem(429, "limit_exceeded");
    app.operator()
        .delete(&format!("/v1/runs/r/messages/{}", id_of(&first)))
        .await;
    say(&agent, large).await.expect(201);

    let mut runs = 0;
    while agent
        .post(&format!("/v1/runs/{runs}/boundary"), json!({}))
        .await
        .status
        == 200
    {
        runs += 1;
        assert!(runs < 50, "new runs are not limited");
    }
    app.steer("r", "cancel", json!({})).await.expect(200);
    app.boundary("another", json!({})).await;
}

#[tokio::test]
async fn another_keys_traffic_pushes_no_message_out_and_wakes_no_reader() {
    let app = App::setup().toml("limits.events = 5").start().await;
    say(&app.agent(), json!("keep me")).await.expect(201);
    let mut readers =
        join_all((0..20).map(async |_| Events::open(&app.agent(), "", Some("0")).await)).await;
    for reader in &mut readers {
        reader.next().await;
    }
    let reads = async || app.redis_calls(&["xread"]).await;
    let before = reads().await;
    for n in 0..25 {
        say(&app.other_agent(), json!(n)).await.expect(201);
    }
    eventually("the other key's events to be trimmed", async || {
        let kept: u32 = app
            .redis()
            .command(&["XLEN", "{pausegate}:stream:other-agent"])
            .await
            .unwrap();
        (kept == 5).then_some(())
    })
    .await;
    // The replica's own tail reads once for each commit, and a reader may have had one read left.
    assert!(reads().await - before < 80);
    let mut replay = Events::open(&app.agent(), "", Some("0")).await;
    assert_eq!(replay.next().await["message"]["content"], "keep me");
}

#[tokio::test]
async fn an_operator_reads_every_keys_events_in_order() {
    let app = App::start().await;
    let mut live = Events::open(&app.operator(), "", None).await;
    for n in 0..150 {
        let client = if n % 7 < 5 {
            app.agent()
        } else {
            app.other_agent()
        };
        say(&client, json!(n)).await.expect(201);
    }
    for events in [
        &mut live,
        &mut Events::open(&app.operator(), "", Some("0")).await,
    ] {
        for n in 0..150 {
            assert_eq!(events.next().await["message"]["content"], n);
        }
    }
}

#[tokio::test]
async fn repeated_refusals_are_counted_into_one_entry() {
    let app = App::start().await;
    let id = app.create(json!({})).await;
    for _ in 0..30 {
        let approval = app
            .agent()
            .post(&format!("/v1/pauses/{id}/approve"), json!({"revision": 1}))
            .await;
        approval.problem(403, "not_allowed");
    }
    // It cannot get around that by making each one different.
    for n in 0..30 {
        let id = app.create(json!({"summary": format!("Request {n}")})).await;
        app.agent()
            .post(&format!("/v1/pauses/{id}/approve"), json!({"revision": 1}))
            .await
            .expect(403);
    }
    let store = app.store();
    let mut commit = store.commit();
    commit.enqueue(
        &Job::Gate(GateJob::CountRefusals {
            key: keys::AGENT.into(),
        }),
        store.now(),
    );
    commit.apply().await.unwrap().or_fail().unwrap();

    let counted = app.entry(&id, "refusal.repeated").await;
    assert_eq!(counted["details"]["refused"], "decision.refused");
    let refused = app.auditor().list("/v1/audit?event=decision.refused").await;
    let repeated = app.auditor().list("/v1/audit?event=refusal.repeated").await;
    let repeats: u64 = repeated
        .iter()
        .map(|entry| entry["details"]["count"].as_u64().unwrap())
        .sum();
    assert_eq!((refused.len(), repeated.len(), repeats), (20, 2, 40));
}

#[tokio::test]
async fn keys_take_turns_in_a_channel() {
    let app = App::start().await;
    app.slack.inject(Fault::hold("chat.postMessage"));
    for _ in 0..20 {
        ask(&app.other_agent(), json!({"timeout": "10m"}))
            .await
            .expect(201);
    }
    let patient = app.create(json!({"timeout": "20h"})).await;
    app.slack.clear_faults();
    let card = app.card(&patient).await;
    let earlier = app
        .slack
        .messages(|message| message.is_open() && message.ts < card.ts);
    assert!(earlier.len() <= 2, "{} cards came first", earlier.len());
}

#[tokio::test]
async fn an_empty_claim_does_not_read_the_hand_backs_that_are_held() {
    let routes = "[[routes]]\nname = 'all'\nauto = 'approve'";
    let app = App::setup().routes(routes).start().await;
    let owed = async |run: String| {
        app.create(json!({"run_id": run, "workflow": "billing"}))
            .await
    };
    join_all((0..40).map(|n| owed(format!("before-{n}")))).await;
    let named = app.create(json!({"run_id": "named"})).await;
    app.steer("named", "pause", json!({})).await.expect(200);
    app.steer_workflow("billing", "pause").await;
    join_all((0..40).map(|n| owed(format!("during-{n}")))).await;
    app.try_claim(json!({})).await.expect(204);
    // The depth leaves out the jobs that have been taken, and those read pauses too.
    eventually("the queue to be idle", async || {
        let waiting = app.metric_sum("pausegate_queue_depth", &[]).await;
        let running: u32 = app
            .redis()
            .command(&["ZCARD", "{pausegate}:queue:running"])
            .await
            .unwrap();
        (waiting == 0.0 && running == 0).then_some(())
    })
    .await;

    let before = app.redis_calls(&["lindex", "lrange"]).await;
    for _ in 0..5 {
        app.try_claim(json!({})).await.expect(204);
    }
    assert!(app.redis_calls(&["lindex", "lrange"]).await - before < 40);

    app.steer_workflow("billing", "resume").await;
    let mut approvals = 0;
    while let claim = app.try_claim(json!({"workflow": "billing"})).await
        && claim.status == 200
    {
        approvals += usize::from(claim.json["pause"]["status"] == "approved");
        app.use_claim(&claim.json, "ack", json!({}))
            .await
            .expect(200);
    }
    assert_eq!(approvals, 80);
    app.steer("named", "resume", json!({})).await.expect(200);
    assert_eq!(
        app.try_claim(json!({})).await.expect(200)["pause"]["id"],
        named
    );
}

/// Announces a body of 150 KB, and never sends it.
async fn take_up_the_agents_share(app: &App) -> TcpStream {
    let mut slow = TcpStream::connect(app.url(0).trim_start_matches("http://"))
        .await
        .unwrap();
    let head = format!(
        "POST /v1/pauses HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\nContent-Length: 150000\r\nExpect: 100-continue\r\n\r\n",
        keys::token(keys::AGENT)
    );
    slow.write_all(head.as_bytes()).await.unwrap();
    // The server asks for the body once it has room for it.
    slow.readable().await.unwrap();
    slow
}

#[tokio::test]
async fn a_key_that_sends_large_bodies_slowly_keeps_only_itself_waiting() {
    let app = App::setup()
        .toml("limits.bodies_in_flight = 400000")
        .start()
        .await;
    let large = || json!({"checkpoint": "x".repeat(150_000)});
    let slow = take_up_the_agents_share(&app).await;

    let agent = app.agent();
    let waiting = tokio::spawn(async move { ask(&agent, large()).await });
    for _ in 0..3 {
        ask(&app.other_agent(), large()).await.expect(201);
    }
    ask(&app.agent(), json!({})).await.expect(201);
    assert!(!waiting.is_finished());
    drop(slow);
    waiting.await.unwrap().expect(201);
}

#[tokio::test]
async fn a_body_in_chunks_waits_for_room_only_if_it_is_large() {
    let app = App::setup()
        .toml("limits.bodies_in_flight = 400000")
        .start()
        .await;
    let send = async |path: &str, body: Value| {
        let chunks = body.to_string().into_bytes();
        let chunks: Vec<_> = (chunks.chunks(1000))
            .map(|chunk| Ok::<_, std::io::Error>(chunk.to_vec()))
            .collect();
        let request = app.agent().request(reqwest::Method::POST, path);
        let body = reqwest::Body::wrap_stream(futures::stream::iter(chunks));
        request.body(body).send().await.unwrap().status()
    };
    let slow = take_up_the_agents_share(&app).await;

    let large_claim = send("/v1/claims", json!({"pause_id": "x".repeat(150_000)}));
    let small_ones = async {
        for _ in 0..10 {
            assert_eq!(send("/v1/claims", json!({})).await, 204);
            let request = json!({"run_id": "r", "summary": "x".repeat(1500)});
            assert_eq!(send("/v1/pauses", request).await, 201);
        }
    };
    tokio::pin!(large_claim);
    tokio::select! {
        status = &mut large_claim => panic!("it was read without room: {status}"),
        () = small_ones => drop(slow),
    }
    assert_eq!(large_claim.await, 404);
}

#[tokio::test]
async fn guessing_tokens_is_throttled_by_the_clients_own_address() {
    let app = App::setup()
        .toml("trusted_proxies = ['127.0.0.0/8']")
        .start()
        .await;
    let status = async |client: Client, from: &str| {
        client
            .header("x-forwarded-for", from)
            .get("/v1/runs")
            .await
            .status
    };
    assert_eq!(status(app.agent(), "192.0.2.1").await, 200);
    for _ in 0..40 {
        assert_eq!(
            status(app.anonymous().bearer("outdated"), "192.0.2.1").await,
            401
        );
    }
    let mut last = 0;
    for n in 0..40 {
        last = status(
            app.anonymous().bearer(&format!("guess-{n}")),
            &format!("203.0.113.{n}, 192.0.2.1"),
        )
        .await;
    }
    assert_eq!(last, 429);
    assert_eq!(
        status(app.operator(), "192.0.2.1").await,
        429,
        "a right guess is given away"
    );
    assert_eq!(status(app.agent(), "192.0.2.1").await, 200);
    assert_eq!(status(app.operator(), "192.0.2.2").await, 200);
}
