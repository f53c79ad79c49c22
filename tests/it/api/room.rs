//! Finished work gives way, and is then read from the audit log.

use futures::future::join_all;

use super::{brief::report, *};

fn setup() -> Setup {
    App::setup().routes(&format!(
        "[[routes]]\nname = 'rule'\nwhen = 'workflow == \"rule\"'\nauto = 'approve'\n\
         [[routes]]\nname = 'asks'\nchannel = '{APPROVALS}'\napprovers = ['{ALICE}']\nallow_edit = true\n\
         grant = {{ max = '1h', uses = 5, same = ['tool'] }}"
    ))
}

fn request(run: &str, workflow: &str) -> Value {
    let action = json!({"tool": "login", "args": {"user": "dana", "password": "hunter2-real"}});
    json!({"run_id": run, "workflow": workflow, "summary": "Log in", "action": action, "editable": true, "claim": {}})
}

/// Leaves the agent no room for finished work, and returns once these pauses have gone.
pub async fn squeeze_out(app: &mut App, ids: &[&str]) {
    app.reload(|setup| setup.toml("limits.stored = 1")).await;
    // An idle replica looks only now and then.
    app.steer_workflow("unused", "pause").await;
    for id in ids {
        let is_gone = async || (!app.is_stored(id).await).then_some(());
        eventually("the pause to leave Redis", is_gone).await;
    }
    app.reload(|setup| setup.toml("limits.stored = 1000000"))
        .await;
}

async fn finish(app: &App, id: &str, ack: Value) -> Value {
    let claim = app.claim(id).await;
    app.use_claim(&claim, "ack", ack).await.expect(200);
    claim
}

#[tokio::test]
async fn a_burst_of_finished_calls_is_never_refused_and_leaves_little_behind() {
    let app = setup().toml("limits.stored = 100000").start().await;
    let waiting = app.create(json!({"run_id": "waiting"})).await;
    let message = app
        .agent()
        .post("/v1/runs/waiting/messages", json!({"content": "keep me"}))
        .await;
    message.expect(201);
    let worker = async |worker: u32| {
        for n in 0..30 {
            let run = format!("{worker}-{n}");
            let pause = app
                .agent()
                .header("idempotency-key", &run)
                .post("/v1/pauses", request(&run, "rule"))
                .await
                .expect(201);
            report(&app.agent(), &pause["claim"], json!({"outcome": "ran"}))
                .await
                .expect(204);
            if n % 2 == 0 {
                app.agent()
                    .post(&format!("/v1/runs/{run}/finish"), json!({}))
                    .await
                    .expect(200);
            }
        }
    };
    join_all((0..5).map(worker)).await;
    eventually("finished work to give way", async || {
        let usage = app.store().usage_by_key().await.unwrap()[keys::AGENT];
        let runs: u32 = app
            .redis()
            .command(&["HLEN", "{pausegate}:runs:all"])
            .await
            .unwrap();
        let events: u32 = app
            .redis()
            .command(&["XLEN", "{pausegate}:stream:etl-agent"])
            .await
            .unwrap();
        (usage.open + usage.finished <= 100_000 && runs < 50 && events < 250).then_some(())
    })
    .await;
    assert_eq!(app.pause(&waiting).await["status"], "pending");
    app.agent().get("/v1/runs/waiting").await.expect(200);
    let mut events = Events::open(&app.agent(), "", Some("0")).await;
    assert_eq!(events.next().await["message"]["content"], "keep me");
    let jobs: u32 = app
        .redis()
        .command(&["ZCARD", "{pausegate}:queue:scheduled"])
        .await
        .unwrap();
    assert!(jobs < 5, "{jobs} jobs are left");
}

#[tokio::test]
async fn a_programs_key_keeps_its_meaning_until_retention_ends() {
    let mut app = setup().start().await;
    let (program, asked) = (
        app.agent().header("idempotency-key", "k"),
        request("r", "rule"),
    );
    let first = program.post("/v1/pauses", asked.clone()).await.expect(201);
    report(&app.agent(), &first["claim"], json!({"outcome": "ran"}))
        .await
        .expect(204);
    squeeze_out(&mut app, &[&id_of(&first)]).await;

    for verb in ["redeliver", "dismiss"] {
        let path = format!("/v1/pauses/{}/{verb}", id_of(&first));
        let reply = app.operator().post(&path, json!({})).await;
        reply.problem(409, "not_failed");
    }
    let again = program.post("/v1/pauses", asked.clone()).await.expect(200);
    assert_eq!(
        (&again["id"], &again["action"]),
        (&first["id"], &first["action"])
    );
    assert!(again["handback"]["state"] == "done" && again["claim"].is_null());
    let mut other = asked.clone();
    other["action"]["args"]["password"] = "another-secret".into();
    program
        .post("/v1/pauses", other)
        .await
        .problem(409, "idempotency_conflict");
    let later = app.create(json!({"run_id": "r"})).await;
    let listed = app.agent().list("/v1/pauses?run_id=r&limit=1").await;
    assert_eq!(
        Vec::from_iter(listed.iter().map(id_of)),
        [later, id_of(&first)]
    );
    assert!(
        app.other_agent()
            .list("/v1/pauses?run_id=r")
            .await
            .is_empty()
    );

    app.reload(|setup| setup.toml("retention = '200ms'")).await;
    eventually("the stub to go", async || {
        let has_any: bool = app
            .redis()
            .command(&["EXISTS", "{pausegate}:idempotency"])
            .await
            .unwrap();
        (!has_any).then_some(())
    })
    .await;
    app.wait_gone(&id_of(&first)).await;
    program.post("/v1/pauses", asked).await.expect(201);
}

#[tokio::test]
async fn slack_and_a_late_outcome_do_without_the_record() {
    let mut app = setup().replicas(2).start().await;
    let id = app.create(request("r", "asks")).await;
    let card = app.card(&id).await;
    app.entry(&id, "card.posted").await;
    app.slack
        .inject(Fault::error("chat.update", "internal_error"));
    app.decide(&id, "approve").await;
    let claim = finish(&app, &id, json!({})).await;
    squeeze_out(&mut app, &[&id]).await;
    app.slack.clear_faults();
    app.closed_card(&id).await;

    let ack = json!({"outcome": "failed", "message": "hunter2-real is wrong"});
    let agents = [0, 1, 0, 1].map(|replica| app.agent().on(replica));
    for reply in join_all(
        agents
            .iter()
            .map(|agent| report(agent, &claim, ack.clone())),
    )
    .await
    {
        reply.expect(204);
    }
    let entries = app.audit(&id).await;
    assert_eq!(
        entries
            .iter()
            .filter(|it| it["event"] == "handback.reported")
            .count(),
        1
    );
    assert!(!json!(entries).to_string().contains("hunter2"));
    let read = app.pause(&id).await;
    assert_eq!(
        json!([read["handback"]["outcome"], read["votes"][0]["id"]]),
        json!(["failed", ALICE])
    );
    eventually("the outcome in the thread", async || {
        app.slack
            .messages(|it| it.thread_ts.as_ref() == Some(&card.ts))
            .pop()
    })
    .await;
}

#[tokio::test]
async fn an_agent_is_never_given_an_edit_that_the_log_has_masked_and_a_grant_keeps_its_pause() {
    let mut app = setup().start().await;
    let approve = async |app: &App, id: &str, body: Value| {
        app.operator()
            .post(&format!("/v1/pauses/{id}/approve"), body)
            .await
            .expect(200);
        finish(app, id, json!({"outcome": "ran"})).await;
    };
    let granting = app.create(request("granted", "asks")).await;
    approve(&app, &granting, json!({"revision": 1, "grant": "1h"})).await;
    let program = app.agent().header("idempotency-key", "k");
    let edited = id_of(
        &program
            .post("/v1/pauses", request("r", "asks"))
            .await
            .expect(201),
    );
    approve(
        &app,
        &edited,
        json!({"revision": 1, "args": {"user": "erin", "password": "[masked]"}}),
    )
    .await;
    squeeze_out(&mut app, &[&edited]).await;

    let path = format!("/v1/pauses/{edited}");
    assert_eq!(
        app.operator().get(&path).await.expect(200)["decision"]["args"]["user"],
        "erin"
    );
    app.agent().get(&path).await.problem(404, "not_found");
    assert!(app.agent().list("/v1/pauses?run_id=r").await.is_empty());
    program
        .post("/v1/pauses", request("r", "asks"))
        .await
        .problem(409, "idempotency_conflict");
    let covered = app
        .agent()
        .post("/v1/pauses", request("granted", "asks"))
        .await;
    assert_eq!(covered.expect(201)["status"], "approved");
}

#[tokio::test]
async fn a_full_redis_is_relieved_by_the_request_that_meets_it() {
    let app = setup().start().await;
    // The log keeps no options, so only the records have them.
    let options = Vec::from_iter((0..25).map(|n| format!("{n:-<1000}")));
    for _ in 0..30 {
        let id = app
            .create(json!({"reason": "await_input", "options": options}))
            .await;
        app.decide(&id, "deny").await;
        finish(&app, &id, json!({})).await;
    }
    let memory: redis::InfoDict = app.redis().command(&["INFO", "memory"]).await.unwrap();
    let bytes = |name| memory.get::<u64>(name).unwrap();
    let limit = (bytes("used_memory") - bytes("mem_not_counted_for_evict") - 150_000).to_string();
    app.redis()
        .command::<()>(&["CONFIG", "SET", "maxmemory", &limit])
        .await
        .unwrap();
    app.agent()
        .post("/v1/pauses", request("r", "asks"))
        .await
        .expect(201);
}

#[tokio::test]
async fn keys_together_leave_room_for_deciding_and_for_a_key_that_has_little() {
    let app = setup()
        .key("third", "agent", None)
        .redis_args(&["--maxmemory", "16mb"])
        .start()
        .await;
    let mut large = request("r", "asks");
    large["checkpoint"] = "x".repeat(400_000).into();
    let mut refusals = Vec::new();
    for client in [app.agent(), app.other_agent()] {
        loop {
            let reply = client.post("/v1/pauses", large.clone()).await;
            if reply.status != 201 {
                break refusals.push(reply.problem(429, "limit_exceeded"));
            }
        }
    }
    assert!(
        refusals[1]["detail"]
            .as_str()
            .unwrap()
            .contains("all keys together")
    );
    let config = app.config_path(0);
    let args = ["doctor", "--config", config.to_str().unwrap()];
    let said = app.cli(keys::OPERATOR, &args).await.stdout;
    for who in [keys::AGENT, "all keys together"] {
        let warns = |line: &str| line.starts_with("warn  room") && line.contains(who);
        assert!(said.lines().any(warns), "no warning of {who} in:\n{said}");
    }
    let small = app
        .key("third")
        .post("/v1/pauses", request("r", "asks"))
        .await
        .expect(201);
    app.decide(&id_of(&small), "approve").await;
}

#[tokio::test]
async fn a_keys_idempotency_keys_cannot_take_the_room_of_others() {
    let mut app = setup().redis_args(&["--maxmemory", "16mb"]).start().await;
    let mut large = request("large", "asks");
    large["checkpoint"] = "x".repeat(405_000).into();
    let mut pending = Vec::new();
    for _ in 0..20 {
        pending.push(app.create(large.clone()).await);
    }
    let call = async |app: &App, n: usize| {
        let program = app.agent().header("idempotency-key", &n.to_string());
        program.post("/v1/pauses", request("r", "rule")).await
    };
    let mut made = 0;
    let refusal = loop {
        let reply = call(&app, made).await;
        if reply.status != 201 {
            break reply.problem(429, "limit_exceeded");
        }
        report(
            &app.agent(),
            &reply.expect(201)["claim"],
            json!({"outcome": "ran"}),
        )
        .await
        .expect(204);
        made += 1;
        assert!(made < 3000, "nothing was refused");
    };
    let detail = refusal["detail"].as_str().unwrap();
    assert!(detail.contains("Idempotency-Keys") && !detail.contains("limits.stored"));
    app.wait_log("shorten retention").await;
    call(&app, 0).await.expect(200);
    app.other_agent()
        .post("/v1/pauses", large)
        .await
        .expect(201);
    app.decide(&pending[0], "deny").await;

    let usage = async |app: &App| app.store().usage_by_key().await.unwrap()[keys::AGENT];
    let gauge = format!("pausegate_key_kept_bytes{{key=\"{}\"}}", keys::AGENT);
    let counted = usage(&app).await;
    assert!(counted.stubs > 100_000);
    assert!(app.metric(&gauge).await > counted.open as f64 + 100_000.0);
    app.reload(|setup| setup.toml("retention = '200ms'")).await;
    eventually("the stubs to be refunded", async || {
        (usage(&app).await.stubs == 0).then_some(())
    })
    .await;
    call(&app, made).await.expect(201);
}
