//! Writes a sample of this version's format.

use super::*;

pub async fn save_export(app: &App, export: &Path, jwks: &Path) {
    for (path, file) in [
        ("/v1/audit/export", export),
        ("/.well-known/jwks.json", jwks),
    ] {
        let reply = app.auditor().get(path).await;
        assert_eq!(reply.status, 200);
        std::fs::write(file, reply.bytes).unwrap();
    }
}

/// Leaves only the stub of a pause's `Idempotency-Key`.
async fn make_a_stub(app: &mut App) {
    let made = ask_for_stub(app).await.expect(201);
    app.use_claim(&made["claim"], "ack", json!({"outcome": "ran"}))
        .await
        .expect(200);
    crate::api::room::squeeze_out(app, &[&id_of(&made)]).await;
}

async fn make_one_of_everything(app: &App) {
    let request = |run: &str| json!({"run_id": run, "action": {"tool": "db.delete", "args": {"rows": 1204}}, "checkpoint": [run]});
    let with_card = async |request: Value| {
        let id = app.create(request).await;
        app.entry(&id, "card.posted").await;
        id
    };
    let call = json!({
        "run_id": "brief", "workflow": "routine", "summary": "Write", "claim": {},
        "action": {"tool": "write", "args": {"text": "long ".repeat(500)}},
    });
    let agent = app.agent().header("idempotency-key", "brief");
    let made = agent.post("/v1/pauses", call).await.expect(201);
    app.use_claim(&made["claim"], "ack", json!({"outcome": "ran"}))
        .await
        .expect(200);
    let erased = with_card(request("erased")).await;
    app.decide(&erased, "deny").await;
    app.use_claim(&app.claim(&erased).await, "ack", json!({}))
        .await
        .expect(200);
    app.closed_card(&erased).await;
    let erase = [
        "audit", "erase", "--pause", &erased, "--reason", "Asked", "--yes",
    ];
    app.cli("bob", &erase).await.expect(0);

    let done = with_card(request("done")).await;
    app.click(ALICE, &app.card(&done).await, "approve").await;
    app.use_claim(&app.claim(&done).await, "ack", json!({}))
        .await
        .expect(200);
    app.decide(&with_card(request("approved")).await, "approve")
        .await;
    let failed = with_card(request("failed")).await;
    app.decide(&failed, "deny").await;
    let for_good = json!({"error": "the thread is gone", "retry": false});
    app.use_claim(&app.claim(&failed).await, "release", for_good)
        .await
        .expect(200);
    let stale = with_card(
        json!({"run_id": "stale", "reason": "await_input", "options": ["eu"], "timeout": 1}),
    )
    .await;
    app.wait_status(&stale, "expired").await;

    let agent = app.agent().header("idempotency-key", "voted");
    let voted = id_of(
        &agent
            .post("/v1/pauses", pending_request())
            .await
            .expect(201),
    );
    app.entry(&voted, "card.posted").await;
    let edit = json!({"revision": 1, "args": {"amount": 10}});
    app.operator()
        .post(&format!("/v1/pauses/{voted}/approve"), edit)
        .await
        .expect(200);

    app.entry(&app.held("held").await, "card.posted").await;
    app.boundary("held", json!({"checkpoint": ["held"]})).await;
    app.agent()
        .post("/v1/runs/held/messages", json!({"content": "kept back"}))
        .await
        .expect(201);
    app.operator()
        .post("/v1/workflows/stopped/pause", json!({}))
        .await
        .expect(200);

    app.slack.inject(Fault::hang("chat.postMessage"));
    app.create(request("queued")).await;
}

/// The commands that rebuild a key. Keys that last under a day are passing state.
async fn commands_for(redis: &PrivateRedis, key: &str) -> Vec<Value> {
    const LAPSES: &str = "{pausegate}:lapsing";
    let lapses_at: Option<f64> = redis.command(&["ZSCORE", LAPSES, key]).await.unwrap();
    let ttl: i64 = redis.command(&["TTL", key]).await.unwrap();
    if key == LAPSES || lapses_at.is_some() || (0..86_400).contains(&ttl) {
        return Vec::new();
    }
    let word = |bytes: &Vec<u8>| {
        str::from_utf8(bytes).map_or_else(|_| json!({"hex": hex::encode(bytes)}), Value::from)
    };
    let all = async |words: &[&str]| {
        Vec::from_iter(
            redis
                .command::<Vec<Vec<u8>>>(words)
                .await
                .unwrap()
                .iter()
                .map(word),
        )
    };
    match &*redis.command::<String>(&["TYPE", key]).await.unwrap() {
        "string" => vec![json!(["SET", key, all(&["MGET", key]).await[0]])],
        "hash" => (all(&["HGETALL", key]).await.chunks(2))
            .map(|it| json!(["HSET", key, it[0], it[1]]))
            .collect(),
        "zset" => (all(&["ZRANGE", key, "0", "-1", "WITHSCORES"])
            .await
            .chunks(2))
        .map(|it| json!(["ZADD", key, it[1], it[0]]))
        .collect(),
        "set" => (all(&["SMEMBERS", key]).await.iter())
            .map(|it| json!(["SADD", key, it]))
            .collect(),
        "list" => (all(&["LRANGE", key, "0", "-1"]).await.iter())
            .map(|it| json!(["RPUSH", key, it]))
            .collect(),
        _ => {
            let rows: Vec<(String, Vec<Vec<u8>>)> =
                redis.command(&["XRANGE", key, "-", "+"]).await.unwrap();
            rows.iter()
                .map(|(id, it)| json!(["XADD", key, id, word(&it[0]), word(&it[1])]))
                .collect()
        }
    }
}

#[tokio::test]
#[ignore = "writes into the source tree"]
async fn this_versions_sample() {
    let mut app = setup().start().await;
    let format: String = app
        .redis()
        .command(&["GET", "{pausegate}:format"])
        .await
        .unwrap();
    let sample = samples().join(format!("format-{format}"));
    std::fs::create_dir(&sample).expect("a format's sample is written once");
    make_a_stub(&mut app).await;
    make_one_of_everything(&app).await;
    eventually("a segment to be archived", async || {
        app.dir().join("archive").read_dir().ok()?.next().map(drop)
    })
    .await;

    let mut answers = json!({});
    for (key, path) in READS {
        answers[path] = json!(app.key(key).list(path).await);
    }
    // Whether the last card is still queued depends on when one looks.
    answers["/v1/pauses"][0]
        .as_object_mut()
        .unwrap()
        .remove("card");
    std::fs::write(sample.join("answers.json"), format!("{answers:#}\n")).unwrap();
    save_export(
        &app,
        &sample.join("export.jsonl"),
        &sample.join("jwks.json"),
    )
    .await;
    app.terminate(0).await;

    let mut keys: Vec<String> = app.redis().command(&["KEYS", "*"]).await.unwrap();
    keys.sort();
    let mut lines = String::new();
    for key in keys {
        lines.extend(
            commands_for(app.redis(), &key)
                .await
                .iter()
                .map(|command| format!("{command}\n")),
        );
    }
    std::fs::write(sample.join("redis.jsonl"), lines).unwrap();
    copy_folder(&app.dir().join("archive"), &sample.join("archive"));
}
