//! What tells an operator that room is running out.

use super::*;

#[tokio::test]
async fn a_keys_use_is_measured_and_its_first_429_is_logged() {
    let setup = App::setup().redis_args(&["--maxmemory", "64mb"]);
    let app = setup
        .toml("limits.pending = 1\nlimits.stored = 500000")
        .start()
        .await;
    let series = |key: &str| format!("pausegate_key_stored_bytes{{key=\"{key}\"}}");
    app.create(json!({"checkpoint": "x".repeat(100_000)})).await;
    assert!(app.metric(&series(keys::AGENT)).await > 100_000.0);
    assert_eq!(app.metric_if_any(&series(keys::OTHER_AGENT)).await, None);
    assert_eq!(app.metric("pausegate_key_budget_bytes").await, 500_000.0);
    assert_eq!(
        app.metric("pausegate_redis_max_bytes").await,
        f64::from(64 << 20)
    );
    assert!(app.metric("pausegate_redis_used_bytes").await > 100_000.0);

    for _ in 0..3 {
        app.agent().post("/v1/pauses", request()).await.expect(429);
    }
    let large = json!({"run_id": "r", "summary": "s", "checkpoint": "x".repeat(600_000)});
    app.other_agent()
        .post("/v1/pauses", large)
        .await
        .expect(429);
    let line = app.wait_log("\"limit\":\"stored\"").await;
    assert!(
        line.contains(keys::OTHER_AGENT) && line.contains("429"),
        "{line}"
    );
    assert_eq!(app.log().matches("gets 429").count(), 2);
    assert_eq!(
        app.metric("pausegate_over_limit_total{limit=\"pending\"}")
            .await,
        3.0
    );
}

#[tokio::test]
async fn the_doctor_says_when_there_is_no_archive_and_how_long_redis_will_last() {
    let mut app = App::setup()
        .redis_args(&["--maxmemory", "64mb"])
        .start()
        .await;
    for _ in 0..30 {
        app.audit(&app.create(json!({})).await).await;
    }
    let report = doctor(&app).await.expect(0).stdout;
    assert!(report.contains("warn  archive: there is none"), "{report}");
    assert!(
        report.contains(" of 64. Going by") && report.contains("will last about"),
        "{report}"
    );

    app.rewrite_config(|setup| setup.toml("archive.url = 'archive'"));
    let report = doctor(&app).await.expect(0).stdout;
    assert!(
        report.contains("ok    archive") && report.contains("ok    room"),
        "{report}"
    );
    // Permissions would not stop root, but a folder in the probe's place does.
    let probe = app.dir().join("archive/probe.txt");
    std::fs::remove_file(&probe).unwrap();
    std::fs::create_dir_all(probe.join("in the way")).unwrap();
    assert!(
        doctor(&app)
            .await
            .expect(1)
            .stdout
            .contains("FAIL  archive")
    );
}

#[tokio::test]
async fn a_replica_with_a_folder_of_its_own_is_found_out() {
    let mut app = App::setup()
        .toml("archive = { url = 'one', segment_age = 0.1 }")
        .start()
        .await;
    app.wait_log("archived audit entries").await;
    app.terminate(0).await;
    app.rewrite_config(|setup| setup.toml("archive = { url = 'other', segment_age = '1h' }"));
    assert!(
        doctor(&app)
            .await
            .expect(1)
            .stdout
            .contains("give every replica the same folder")
    );
    app.restart(0).await;
    app.wait_component("archive", false, "cannot be written or confirmed")
        .await;
}

#[tokio::test]
async fn keys_are_listed_largest_first_and_only_while_they_keep_something() {
    let app = App::start().await;
    let accounts = [
        ("a", "1"),
        ("b", "2"),
        ("c/stubs", "3"),
        ("d", "0"),
        ("d/finished", "9"),
    ];
    for (account, bytes) in accounts {
        let set = ["HSET", "{pausegate}:usage", account, bytes];
        app.redis().command::<()>(&set).await.unwrap();
    }
    let room = app.store().room(1000).await.unwrap();
    assert_eq!(
        Vec::from_iter(room.keys.iter().map(|it| &it.0)),
        ["c", "b", "a"]
    );
}
