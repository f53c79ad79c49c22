//! A replica is ready only while it can store changes and its workers run.

use std::{
    future::pending,
    time::{Duration, Instant},
};

use pausegate::server::supervisor::{Sign, Supervisor, Trouble};

use super::*;

/// Starts a replica on a Redis that lacks a command. It must say so, as must the doctor.
async fn expect_unready_without(command: &str, setup: Setup) {
    let renamed = ["--rename-command", command, "renamed"];
    let app = setup.redis_args(&renamed).start().await;
    let logged = app.wait_log("the workers cannot start yet").await;
    assert!(
        logged.contains("Redis refuses") && logged.contains(command),
        "{logged}"
    );
    let readiness = app.anonymous().get("/readyz").await.expect(503);
    for part in ["redis", "workers"] {
        assert_eq!(readiness["components"][part]["ok"], false, "{readiness}");
    }
    expect_no_creates(&app).await;

    let said = doctor(&app).await.expect(1).stdout;
    let is_finding = |line: &str| line.starts_with("FAIL  Redis") && line.contains(command);
    assert!(said.lines().any(is_finding), "{said}");
    assert!(!said.contains("Start it"), "{said}");
}

#[tokio::test]
async fn a_redis_without_info_is_named_and_not_used() {
    expect_unready_without("INFO", App::setup()).await;
}

#[tokio::test]
async fn a_redis_without_the_commit_script_is_named_and_not_used() {
    expect_unready_without("EVALSHA", App::setup()).await;
}

#[tokio::test]
async fn a_redis_without_wait_is_named_and_not_used_with_min_replicas() {
    expect_unready_without("WAIT", App::setup().toml("redis.min_replicas = 1")).await;
}

#[tokio::test]
async fn without_min_replicas_the_lack_of_wait_is_only_a_warning() {
    let renamed = ["--rename-command", "WAIT", "renamed"];
    let app = App::setup().redis_args(&renamed).start().await;
    app.wait_ready(true).await;
    let said = doctor(&app).await.expect(0).stdout;
    for phrase in ["warn  Redis: WAIT failed", "a trial change was stored"] {
        assert!(said.contains(phrase), "{said}");
    }
}

#[tokio::test]
async fn readiness_follows_the_rights_of_a_running_replica() {
    let mut app = App::setup().prepare().await;
    redis_line(app.redis(), "ACL SETUSER default -xread").await;
    app.restart(0).await;
    app.wait_component("workers", false, "`signals` is refused")
        .await;
    app.anonymous().get("/readyz").await.expect(503);
    app.wait_log("not ready, since the worker `signals`").await;
    redis_line(app.redis(), "ACL SETUSER default +xread").await;
    app.wait_ready(true).await;

    redis_line(app.redis(), "ACL SETUSER default -evalsha").await;
    let readiness = app.anonymous().get("/readyz").await.expect(503);
    assert_eq!(readiness["components"]["redis"]["ok"], false);
    redis_line(app.redis(), "ACL SETUSER default +evalsha").await;
    app.wait_ready(true).await;
    round_trip(&app).await;
    let refusals = app.log().matches("waiting will not help").count();
    assert_eq!(refusals, 2, "each refusal is logged once");
}

#[tokio::test]
async fn a_queue_that_cannot_run_makes_the_replica_unready() {
    let mut app = App::setup().prepare().await;
    redis_line(app.redis(), "SET {pausegate}:queue:running junk").await;
    app.restart(0).await;
    app.wait_component("workers", false, "`queue` cannot start")
        .await;
    let readiness = app.anonymous().get("/readyz").await.expect(503);
    assert_eq!(readiness["components"]["redis"]["ok"], true);
    let logged = app.wait_log("the worker `queue`").await;
    assert!(logged.contains("WRONGTYPE"), "{logged}");
    let gauge = r#"pausegate_component_up{component="workers"}"#;
    assert_eq!(app.metric_if_any(gauge).await, Some(0.0));

    redis_line(app.redis(), "DEL {pausegate}:queue:running").await;
    app.wait_ready(true).await;
}

fn supervisor() -> Supervisor {
    Supervisor::new(Default::default(), Duration::from_secs(20))
}

fn fault(what: &str) -> Option<Trouble> {
    let what = what.into();
    Some(Trouble::Fault { what, cause: None })
}

#[tokio::test]
async fn a_worker_that_panics_is_a_fault_until_it_has_been_restarted() {
    let (supervisor, mut runs) = (supervisor(), 0);
    let (starts, mut started) = tokio::sync::mpsc::unbounded_channel();
    supervisor.until_stopped("done", Sign::Rounds, |_| async {});
    supervisor.until_stopped("faulty", Sign::None, move |_| {
        runs += 1;
        let starts = starts.clone();
        async move {
            starts.send(runs).unwrap();
            assert!(runs > 2, "on purpose");
            pending().await
        }
    });
    supervisor.all_started();
    // The test has one thread, so the worker has crashed by the time that it is heard from.
    for run in [1, 2] {
        assert_eq!(started.recv().await, Some(run));
        assert_eq!(
            supervisor.trouble(Instant::now()),
            fault("the worker `faulty` has crashed, and will be restarted")
        );
    }
    assert_eq!(started.recv().await, Some(3));
    assert_eq!(supervisor.trouble(Instant::now()), None);
}

#[tokio::test]
async fn a_worker_that_falls_silent_has_stalled() {
    let supervisor = supervisor();
    assert_eq!(supervisor.trouble(Instant::now()), Some(Trouble::Starting));
    supervisor.until_stopped("busy", Sign::Rounds, |heartbeat| async move {
        heartbeat.beat();
        pending().await
    });
    supervisor.until_stopped("asleep", Sign::Wakes, |_| pending());
    supervisor.until_stopped("a listener", Sign::None, |_| pending());
    supervisor.all_started();
    assert_eq!(supervisor.trouble(Instant::now()), Some(Trouble::Starting));

    let began = Instant::now();
    let is_well = async || supervisor.trouble(began).is_none().then_some(());
    eventually("the first wake", is_well).await;
    let after = |seconds| supervisor.trouble(Instant::now() + Duration::from_secs(seconds));
    assert_eq!(after(51), fault("the worker `busy` has stalled"));
    assert_eq!(after(101), fault("the worker `asleep` has stalled"));
}
