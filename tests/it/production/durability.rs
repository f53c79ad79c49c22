//! By default, no 2xx is given for a change that a restart, a power cut or a failover would lose.

use super::*;

async fn set(app: &App, setting: &str) {
    redis_line(app.redis(), &format!("CONFIG SET {setting}")).await;
}

#[tokio::test]
async fn a_redis_that_answers_before_it_syncs_is_refused_with_the_line_to_set() {
    for (args, line) in [
        (
            ["--appendonly", "no"],
            "`appendonly yes` and `appendfsync always`",
        ),
        (["--appendfsync", "everysec"], "set `appendfsync always`"),
        (["--appendfsync", "no"], "set `appendfsync always`"),
        (
            ["--no-appendfsync-on-rewrite", "yes"],
            "`no-appendfsync-on-rewrite no`",
        ),
    ] {
        let mut app = App::setup().redis_args(&args).prepare().await;
        let refusal = app.refusal_to_start().await;
        assert!(
            refusal.contains(line) && refusal.contains("redis.allow_data_loss"),
            "{refusal}"
        );
        assert!(doctor(&app).await.expect(1).stdout.contains(line));

        app.rewrite_config(|setup| setup.toml("redis.allow_data_loss = true"));
        app.restart(0).await;
        app.wait_log(line).await;
        app.create(json!({})).await;
    }
}

#[tokio::test]
async fn a_running_replica_stops_taking_changes_while_redis_does_not_sync() {
    let app = App::start().await;
    set(&app, "appendfsync everysec").await;
    app.wait_ready(false).await;
    expect_no_creates(&app).await;
    set(&app, "appendfsync always").await;
    app.wait_ready(true).await;
    app.create(json!({})).await;
}

#[tokio::test]
async fn the_doctor_says_when_redis_will_not_tell_its_fsync_policy() {
    let app = App::setup()
        .redis_args(&["--rename-command", "CONFIG", ""])
        .start()
        .await;
    let report = doctor(&app).await.expect(0).stdout;
    assert!(
        report.contains("warn  Redis: it will not tell its fsync policy"),
        "{report}"
    );
}

#[tokio::test]
async fn a_primary_with_a_replica_waits_for_it_even_after_it_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    let primary = PrivateRedis::start_tcp(dir.path(), &["--appendonly", "no"])
        .await
        .unwrap();
    let mut standby = standby_of(&primary, &dir.path().join("standby")).await;
    let setup = App::setup().redis_url(&primary.url());
    let app = setup.toml("redis.timeout = 2").start().await;
    app.wait_ready(true).await;
    let id = app.create(json!({})).await;

    standby.kill();
    let (path, approval) = (format!("/v1/pauses/{id}/approve"), json!({"revision": 1}));
    app.operator()
        .post(&path, approval)
        .await
        .problem(503, "store_unavailable");
    app.wait_ready(false).await;
    expect_no_creates(&app).await;
}

#[tokio::test]
async fn the_check_of_a_config_reads_its_certificates() {
    let mail = "public_url = 'https://pausegate.example'\n[email]\nhost = 'localhost'\nfrom = 'gate@example.com'\n";
    for (toml, complaint) in [
        (
            format!("{mail}ca_file = 'missing.pem'"),
            "email.ca_file: cannot read",
        ),
        (
            format!("{mail}ca_file = 'pausegate-0.toml'"),
            "it has no certificate",
        ),
        ("redis.ca_file = 'missing.pem'".into(), "missing.pem"),
    ] {
        let setup = App::setup().redis_url("rediss://127.0.0.1:1");
        let app = setup.toml(&toml).prepare().await;
        let check = ["serve", "--check", "--config", "pausegate-0.toml"];
        let said = app.cli(keys::OPERATOR, &check).await.expect(1).stderr;
        assert!(said.contains(complaint), "{said}");
    }
}

#[tokio::test]
async fn a_replica_stores_nothing_before_it_has_checked_redis() {
    let app = App::setup().prepare().await;
    let store = app.store();
    store.refuse_until_checked();
    let error = store.try_commit().await.unwrap_err().to_string();
    assert!(error.contains("has not checked it yet"), "{error}");
    store.check_server().await.unwrap();
    store.try_commit().await.unwrap();
}
