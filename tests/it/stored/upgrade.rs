//! The migrations. `scripts/check-upgrade` runs them beside replicas of the old release.

use super::*;

async fn format_1() -> App {
    load(&samples().join("0.1.0")).await
}

/// Adds copies of one of the sample's pending pauses, as version 0.1.0 would have stored them.
async fn add_copies(app: &App, count: u128) {
    let answers: Value =
        serde_json::from_slice(&std::fs::read(app.dir().join("answers.json")).unwrap()).unwrap();
    let original = id_of(&answers["/v1/pauses"][0]);
    let read = [
        "HMGET",
        &format!("{{pausegate}}:pause:{original}"),
        "state",
        "request",
        "checkpoint",
    ];
    let (state, request, checkpoint): (String, String, String) =
        app.redis().command(&read).await.unwrap();
    let (store, mut writes) = (app.store(), redis::pipe());
    let body = store
        .keyring()
        .check_mac(&format!("pause:{original}"), state.as_bytes())
        .unwrap();
    for id in (1..=count).map(|n| ulid::Ulid::from(n).to_string()) {
        let state = store
            .keyring()
            .with_mac(&format!("pause:{id}"), &body.replace(&original, &id));
        let fields = [
            ("state", &state),
            ("request", &request),
            ("checkpoint", &checkpoint),
        ];
        writes.hset_multiple(format!("{{pausegate}}:pause:{id}"), &fields);
    }
    let client = redis::Client::open(app.redis().url()).unwrap();
    let config = redis::AsyncConnectionConfig::new()
        .set_response_timeout(Some(PATIENCE))
        .set_connection_timeout(Some(PATIENCE));
    writes
        .exec_async(
            &mut client
                .get_multiplexed_async_connection_with_config(&config)
                .await
                .unwrap(),
        )
        .await
        .unwrap();
}

#[tokio::test]
async fn the_reports_summaries_leave_redis() {
    const SUMMARIES: &str = "{pausegate}:note:report-1";
    let mut app = load(&samples().join("format-2")).await;
    let put = ["HSET", SUMMARIES, "0", "a summary"];
    app.redis().command::<()>(&put).await.unwrap();
    app.restart(0).await;
    app.wait_ready(true).await;
    let is_there = ["EXISTS", SUMMARIES];
    assert!(!app.redis().command::<bool>(&is_there).await.unwrap());
}

#[tokio::test]
async fn what_was_acked_in_an_earlier_format_stops_counting_against_its_key() {
    for sample in ["0.1.0", "format-2"] {
        let mut app = load(&samples().join(sample)).await;
        app.restart(0).await;
        app.wait_ready(true).await;
        let (store, done) = (
            app.store(),
            app.agent().list("/v1/pauses?handback=done").await,
        );
        let finished = store
            .oldest_finished(keys::AGENT, store.now(), 100)
            .await
            .unwrap();
        assert!(!finished.is_empty() && finished.len() <= done.len());
        let usage = store.usage_by_key().await.unwrap();
        let bytes: usize = finished.iter().map(|it| it.bytes).sum();
        assert_eq!(usage[keys::AGENT].finished, bytes as i64);
        let all: i64 = app
            .redis()
            .command(&["HGET", "{pausegate}:usage", "/all"])
            .await
            .unwrap();
        assert_eq!(all, usage.values().map(|it| it.open).sum::<i64>());
    }
}

#[tokio::test]
async fn it_goes_on_after_kill_9_and_converts_each_pause_once() {
    const COPIES: u32 = 3000;
    let mut app = format_1().await;
    add_copies(&app, COPIES.into()).await;
    app.spawn(0).wait_stderr("upgrading the stored data").await;
    eventually("the first batch", async || {
        app.redis()
            .command::<Option<i64>>(&["HGET", "{pausegate}:usage", keys::AGENT])
            .await
            .unwrap()
    })
    .await;
    app.kill(0);
    app.restart(0).await;
    app.wait_ready(true).await;

    let mut whole = format_1().await;
    add_copies(&whole, COPIES.into()).await;
    whole.restart(0).await;
    whole.wait_ready(true).await;
    let state_of = async |app: &App| {
        let used: i64 = app
            .redis()
            .command(&["HGET", "{pausegate}:usage", keys::AGENT])
            .await
            .unwrap();
        (app.metric("pausegate_pending").await, used)
    };
    assert_eq!(state_of(&app).await, state_of(&whole).await);
    assert!(state_of(&app).await.0 > COPIES.into());
    assert_eq!(
        app.pause(&ulid::Ulid::from(1).to_string()).await["status"],
        "pending"
    );
}

#[tokio::test]
async fn nothing_stays_in_the_clear_and_old_event_ids_keep_working() {
    let mut app = format_1().await;
    let old: Vec<(String, Vec<String>)> = app
        .redis()
        .command(&["XRANGE", "{pausegate}:events", "-", "+"])
        .await
        .unwrap();
    app.restart(0).await;
    app.wait_ready(true).await;

    let mut events = Events::open(&app.operator(), "", Some(&old[2].0)).await;
    for (id, _) in &old[3..] {
        events.next().await;
        assert_eq!(events.last_id, *id);
    }
    let keys: Vec<String> = app.redis().command(&["KEYS", "*"]).await.unwrap();
    assert!(!keys.iter().any(|key| key.contains("upgrade:")), "{keys:?}");
    app.redis()
        .command::<()>(&["CONFIG", "SET", "rdbcompression", "no"])
        .await
        .unwrap();
    for key in &keys {
        let dump: Vec<u8> = app.redis().command(&["DUMP", key]).await.unwrap();
        let text = String::from_utf8_lossy(&dump);
        assert!(
            !["kept back", "db.delete", "Delete 1,204"]
                .iter()
                .any(|clear| text.contains(clear)),
            "{key}"
        );
    }
}

#[tokio::test]
async fn neither_doctor_nor_a_wrong_signing_key_touches_old_data() {
    let mut app = format_1().await;
    let config = app.config_path(0);
    app.cli(
        keys::OPERATOR,
        &["doctor", "--config", config.to_str().unwrap()],
    )
    .await;
    app.rewrite_config(|setup| {
        setup.toml("signing_key = 'CAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAg='")
    });
    assert!(app.refusal_to_start().await.contains("another signing_key"));
    let kind: String = app
        .redis()
        .command(&["TYPE", "{pausegate}:runs"])
        .await
        .unwrap();
    assert_eq!(kind, "hash");
}

#[tokio::test]
async fn commands_say_that_old_data_has_not_been_upgraded_yet() {
    let mut app = format_1().await;
    let config = app.config_path(0);
    let run = async |app: &App, words: &[&str]| {
        let args = [words, &["--config", config.to_str().unwrap()]].concat();
        app.cli(keys::OPERATOR, &args).await
    };
    for command in ["usage", "keys"] {
        let said = run(&app, &["storage", command]).await.expect(1).stderr;
        assert!(said.contains("has not been upgraded yet"), "{said}");
        assert!(!said.contains("unavailable"), "{said}");
    }
    let said = run(&app, &["doctor"]).await.stdout;
    assert!(
        said.contains("warn  Redis: its data has not been upgraded yet"),
        "{said}"
    );

    // The sample has no record of a sent message, since those last only an hour.
    const SENT: &str = "{pausegate}:messages:run:sent:key";
    let record = app
        .store()
        .keyring()
        .with_mac("messages:run:sent:key", "{\"format\":1}\n{}");
    let write = ["HSET", SENT, "message", &record];
    app.redis().command::<()>(&write).await.unwrap();
    redis_line(app.redis(), &format!("EXPIRE {SENT} 3600")).await;

    app.restart(0).await;
    app.wait_ready(true).await;
    run(&app, &["storage", "usage"]).await.expect(0);
    app.evict_all_that_can_be().await;
    assert!(
        app.redis()
            .command::<bool>(&["EXISTS", SENT])
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn the_keys_that_format_2_writes_outside_a_commit_refuse_it() {
    for sample in ["0.1.0", "format-2"] {
        let mut app = load(&samples().join(sample)).await;
        redis_line(app.redis(), "SET {pausegate}:lease:audit-sealer old").await;
        app.restart(0).await;
        app.wait_ready(true).await;
        for read in [
            "ZCARD {pausegate}:queue:later",
            "HLEN {pausegate}:queue:book",
            "ZCARD {pausegate}:pauses:deadlines",
            "HLEN {pausegate}:streams",
            "ZCARD {pausegate}:lapses",
            "ZCARD {pausegate}:audit:segments",
        ] {
            let words = Vec::from_iter(read.split(' '));
            let error = app.redis().command::<u64>(&words).await.unwrap_err();
            assert!(format!("{error:#}").contains("WRONGTYPE"), "{read}");
        }
        let leases: Vec<String> = app.redis().command(&["KEYS", "*:lease:*"]).await.unwrap();
        assert_eq!(leases, [""; 0]);
    }
}

#[tokio::test]
async fn sealed_entries_of_format_2_are_encrypted_still_found_and_said_to_be_beyond_erasure() {
    let mut app = load(&samples().join("format-2")).await;
    // Redis's own pages stay there.
    let settings =
        "audit.erasers = ['auditor']\narchive = {url = 'archive', segment_age = '36000d'}";
    app.rewrite_config(|setup| setup.without("archive").toml(settings));
    app.restart(0).await;
    app.wait_ready(true).await;

    redis_line(app.redis(), "CONFIG SET rdbcompression no").await;
    let keys: Vec<String> = app.redis().command(&["KEYS", "*:audit:*"]).await.unwrap();
    for key in &keys {
        let dump: Vec<u8> = app.redis().command(&["DUMP", key]).await.unwrap();
        assert!(!String::from_utf8_lossy(&dump).contains("summary"), "{key}");
    }
    let found = app.auditor().list("/v1/audit?tool=db.delete").await;
    let export = std::fs::read_to_string(app.dir().join("export.jsonl")).unwrap();
    assert!(found.len() >= export.matches(r#""tool":"db.delete""#).count());

    let done = app.auditor().list("/v1/audit?run_id=done").await;
    let asked = json!({"pause_id": done[0]["pause_id"]});
    let plan = app
        .auditor()
        .post("/v1/erasures/preview", asked)
        .await
        .expect(200);
    assert_eq!(plan["entries"], 0);
    assert!(plan["unreached"][0].to_string().contains("before 0.3.0"));
}

#[tokio::test]
async fn steps_from_format_2_that_a_crash_repeats_change_nothing() {
    let release = samples().join("format-2");
    let app = load(&release).await;
    let contents = async || {
        let mut found = Vec::new();
        for read in [
            "HGETALL {pausegate}:usage",
            "ZRANGE {pausegate}:pauses:index 0 -1",
            "ZRANGE {pausegate}:audit:index 0 -1",
            "ZRANGE {pausegate}:audit:archived 0 -1",
        ] {
            let words = Vec::from_iter(read.split(' '));
            found.push(app.redis().command::<Vec<Vec<u8>>>(&words).await.unwrap());
        }
        found
    };
    app.store().upgrade().await.unwrap();
    let once = contents().await;
    let unfinished = ["SET", "{pausegate}:format", "2 to 3"];
    app.redis().command::<()>(&unfinished).await.unwrap();
    app.store().upgrade().await.unwrap();
    assert_eq!(contents().await, once);
    carry_on_from(&release, app).await;
}

#[tokio::test]
async fn what_a_cancelled_run_left_in_an_earlier_format_raises_no_alert() {
    let mut app = App::start().await;
    let id = app.approved(json!({"run_id": "gone"})).await;
    app.steer("gone", "cancel", json!({})).await.expect(200);
    app.entry(&id, "handback.failed").await;
    app.terminate(0).await;
    // Format 2 had the same record, but no such member.
    let unindex = ["ZREM", "{pausegate}:pauses:index", &format!("void:{id}")];
    assert_eq!(app.redis().command::<u32>(&unindex).await.unwrap(), 1);
    assert_eq!(app.store().backlog().await.unwrap().failed, 1);
    let unfinished = ["SET", "{pausegate}:format", "2 to 3"];
    app.redis().command::<()>(&unfinished).await.unwrap();
    app.store().upgrade().await.unwrap();
    assert_eq!(app.store().backlog().await.unwrap().failed, 0);
}
