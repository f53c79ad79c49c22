//! The chain through crashes, failovers, a full Redis and changes of key.

use std::collections::BTreeSet;

use futures::future::join_all;
use pausegate::keyring::new_signing_key;

use super::*;

fn requested(entries: &[Value]) -> Vec<&str> {
    let ids = of_event(entries, "pause.requested").into_iter();
    ids.map(|entry| entry["pause_id"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn racing_and_killed_sealers_leave_no_gap_and_no_repeat() {
    let mut app = App::setup().replicas(3).start().await;
    let mut created = BTreeSet::new();
    for round in 0..3 {
        let writers = (0..6).map(async |writer| {
            let mut ids = Vec::new();
            for n in 0..8 {
                let request = json!({"run_id": format!("{round}-{writer}-{n}"), "summary": "s"});
                let pause = app.agent().on(writer % 3).post("/v1/pauses", request).await;
                ids.push(pause.expect(201)["id"].as_str().unwrap().to_owned());
                if n % 2 == 0 {
                    app.auditor()
                        .on(n % 3)
                        .get("/v1/audit?limit=1&order=newest")
                        .await
                        .expect(200);
                }
            }
            ids
        });
        created.extend(join_all(writers).await.into_iter().flatten());
        app.restart(round).await;
    }
    let entries = verified(&app, "").await;
    assert_eq!(
        seqs(&entries),
        (1..=entries.len() as u64).collect::<Vec<_>>()
    );
    let mut sealed = requested(&entries);
    sealed.sort_unstable();
    assert_eq!(sealed, Vec::from_iter(&created));
    assert!(
        !entries
            .iter()
            .any(|entry| entry["event"].as_str().unwrap().starts_with("audit."))
    );
}

#[tokio::test]
async fn entries_are_sealed_unasked_and_the_gauge_counts_those_that_wait() {
    let mut app = App::setup().prepare().await;
    hold_sealing(&app).await;
    journal(&app, (0..9).map(past_entry)).await;
    app.restart(0).await;
    let unsealed = async |count| {
        let is_so = async || {
            app.metric_if_any("pausegate_audit_unsealed")
                .await
                .filter(|it| *it == count)
        };
        eventually("the gauge", is_so).await
    };
    unsealed(10.0).await;
    redis::<()>(&app, &["DEL", SEALER_LEASE]).await;
    unsealed(0.0).await;

    std::fs::write(
        app.dir().join("logged.json"),
        app.wait_log("audit checkpoint").await,
    )
    .unwrap();
    export(&app, "all.jsonl", "").await;
    verify(&app, &["all.jsonl", "--earlier", "logged.json"])
        .await
        .expect(0);
}

#[tokio::test]
async fn a_full_redis_still_seals_and_exports() {
    let app = with_past(App::setup(), 47).await;
    let id = app.create(json!({})).await;
    hold_sealing(&app).await;
    journal(&app, (47..110).map(past_entry)).await;
    redis::<()>(&app, &["CONFIG", "SET", "maxmemory", "1"]).await;
    let request = json!({"run_id": "r", "summary": "s"});
    app.agent()
        .post("/v1/pauses", request)
        .await
        .problem(503, "store_full");

    (app.operator()
        .post(&format!("/v1/pauses/{id}/deny"), json!({}))
        .await)
        .expect(200);
    assert_eq!(find(&app, "event=pause.denied").await.len(), 1);
    assert!(verified(&app, "").await.len() > 112);
}

#[tokio::test]
async fn a_failover_that_loses_entries_leaves_no_gap_and_an_earlier_checkpoint_shows_it() {
    // By default, a server that happened to see the standby would wait for it from then on.
    let mut app = with_past(App::setup().toml("redis.min_replicas = 0"), 45).await;
    state(&app).await;
    let standby = standby_of(app.redis(), &app.dir().join("standby")).await;
    standby
        .command::<()>(&["REPLICAOF", "NO", "ONE"])
        .await
        .unwrap();
    journal(&app, (45..60).map(past_entry)).await;
    let saved = app
        .cli(keys::AUDITOR, &["audit", "checkpoint", "--json"])
        .await;
    std::fs::write(app.dir().join("saved.json"), saved.expect(0).stdout).unwrap();

    app.kill(0);
    app.rewrite_config(|setup| setup.redis_url(&standby.url()));
    app.restart(0).await;
    assert_eq!(verified(&app, "").await.len(), 46);
    let against = ["verified.jsonl", "--earlier", "saved.json"];
    assert!(
        verify(&app, &against)
            .await
            .expect(1)
            .stdout
            .contains("had 61 entries earlier")
    );

    journal(&app, (45..70).map(past_entry)).await;
    assert_eq!(verified(&app, "").await.len(), 71);
    assert!(
        verify(&app, &against)
            .await
            .expect(1)
            .stdout
            .contains("written anew")
    );
}

#[tokio::test]
async fn nothing_is_shown_or_signed_that_the_replicas_have_not_confirmed() {
    // The standby gets half of the time-out to confirm, which must outlast a stall of the machine.
    let mut app = App::setup()
        .toml("[redis]\nmin_replicas = 1\ntimeout = 8")
        .prepare()
        .await;
    let mut standby = standby_of(app.redis(), &app.dir().join("standby")).await;
    app.restart(0).await;
    let id = app.create(json!({})).await;
    assert_eq!(requested(&verified(&app, "").await), [&id]);

    standby.kill();
    let request = json!({"run_id": "unconfirmed", "summary": "s"});
    app.agent()
        .post("/v1/pauses", request)
        .await
        .problem(503, "store_unavailable");
    let reads = ["", "/export", "/checkpoint"].map(async |path| {
        let reply = app.auditor().get(&format!("/v1/audit{path}")).await;
        reply.problem(503, "store_unavailable");
    });
    join_all(reads).await;
    let waiting: Vec<(String, Vec<Vec<u8>>)> = redis(&app, &["XRANGE", JOURNAL, "-", "+"]).await;
    let store = app.store();
    let mut entries = waiting
        .iter()
        .filter_map(|(_, fields)| store.keyring().decrypt("audit entry", &fields[1]));
    assert!(entries.any(|entry| String::from_utf8_lossy(&entry).contains("unconfirmed")));
}

#[tokio::test]
async fn after_a_key_is_retired_old_exports_and_old_pages_still_verify() {
    let (old, new) = (new_signing_key(), new_signing_key());
    let setup = App::setup().toml(&format!("signing_key = '{old}'\narchive = {{url = 'archive', segment_entries = 50, keep_entries = 70}}"));
    let mut app = with_past(setup, 120).await;
    archive::wait_trimmed(&app, 50).await;
    export(&app, "old.jsonl", "").await;
    let jwks = app
        .anonymous()
        .get("/.well-known/jwks.json")
        .await
        .expect(200);

    app.terminate(0).await;
    app.rewrite_config(|setup| setup.toml(&format!("signing_key = ['{new}', '{old}']")));
    app.restart(0).await;
    let config = app.config_path(0);
    let census = ["storage", "keys", "--config", config.to_str().unwrap()];
    eventually("the pages to be under the new key", async || {
        (app.cli(keys::OPERATOR, &census).await.code == Some(0)).then_some(())
    })
    .await;
    app.terminate(0).await;
    app.rewrite_config(|setup| setup.toml(&format!("signing_key = '{new}'")));
    app.restart(0).await;
    let problem = app
        .auditor()
        .get("/v1/audit")
        .await
        .problem(500, "integrity_failure");
    assert!(
        problem["detail"]
            .as_str()
            .unwrap()
            .contains("retired_public_keys")
    );

    let retired = format!("retired_public_keys = [{}]", jwks["keys"][0]["x"]);
    app.reload(|setup| setup.toml(&retired)).await;
    eventually("the key", async || {
        (app.auditor().get("/v1/audit").await.status == 200).then_some(())
    })
    .await;
    let id = app.create(json!({})).await;
    let entries = verified(&app, "").await;
    assert_eq!(requested(&entries).last(), Some(&&*id));
    assert!(of_event(&entries, "audit.damaged").is_empty());
    assert_eq!(find(&app, "tool=tool-0&limit=500").await.len(), 100);
    verify(&app, &["verified.jsonl", "--earlier", "old.jsonl"])
        .await
        .expect(0);
}

#[tokio::test]
async fn a_replica_that_lacks_the_new_key_sets_nothing_aside() {
    let (old, new) = (new_signing_key(), new_signing_key());
    let setup = App::setup()
        .replicas(2)
        .toml(&format!("signing_key = '{old}'"));
    let mut app = setup.start().await;
    state(&app).await;
    hold_sealing(&app).await;
    app.rewrite_config(|setup| setup.toml(&format!("signing_key = ['{new}', '{old}']")));
    app.restart(0).await;
    let id = app.create(json!({})).await;

    // First the journal is under the new key, and then the head too.
    for _ in 0..2 {
        app.auditor()
            .on(1)
            .get("/v1/audit")
            .await
            .problem(503, "store_unavailable");
        assert_eq!(requested(&verified(&app, "").await), [&id]);
    }
    assert_eq!(state(&app).await["rejected"], 0);
}
