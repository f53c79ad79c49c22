//! What a release stored opens, whole, in every later one.
//!
//! Each folder here is data as a release wrote it: Redis's contents as commands, the archive, an audit
//! export, and the API's answers at the time. Never edit one. To add a new format's, run
//! `cargo test --test it stored::record -- --ignored`.

mod record;
mod upgrade;

use std::path::{Path, PathBuf};

use crate::{
    api::{Events, id_of},
    harness::*,
};

const READS: [(&str, &str); 8] = [
    (keys::AGENT, "/v1/pauses"),
    (keys::AGENT, "/v1/runs"),
    (keys::AGENT, "/v1/runs/held/messages"),
    (keys::AUDITOR, "/v1/workflows"),
    (keys::AUDITOR, "/v1/audit?run_id=done"),
    (keys::AUDITOR, "/v1/audit?actor=U01ALICE"),
    (keys::AUDITOR, "/v1/audit?run_id=brief"),
    (keys::AUDITOR, "/v1/audit?run_id=erased"),
];

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/it/stored")
}

/// Nothing in a sample may run out while this test is in use.
fn setup() -> Setup {
    let routes = r#"
        [[routes]]
        name = "pair"
        when = 'workflow == "pair"'
        channel = "C0APPROVALS"
        approvers = ["U01ALICE", "U02BOB"]
        quorum = 2
        allow_edit = true
        timeout = "36000d"
        [[routes]]
        name = "routine"
        when = 'workflow == "routine"'
        auto = "approve"
        record = "brief"
        [[routes]]
        name = "default"
        channel = "C0APPROVALS"
        approvers = ["U01ALICE"]
        timeout = "36000d"
    "#;
    App::setup().routes(routes).key("bob", "operator", Some(BOB)).toml(
        "retention = '36000d'\nrun_idle = '36000d'\naudit.erasers = ['bob']\n\
         archive = { url = 'archive', segment_entries = 8, keep_entries = 0, segment_age = '36000d' }",
    )
}

fn pending_request() -> Value {
    json!({
        "run_id": "voted", "workflow": "pair", "summary": "Refund 20 €", "editable": true,
        "action": {"tool": "refund", "args": {"amount": 20}}, "checkpoint": ["voted"],
    })
}

async fn ask_for_stub(app: &App) -> Reply {
    let call = json!({"run_id": "stub", "workflow": "routine", "summary": "Read", "claim": {}});
    let agent = app.agent().header("idempotency-key", "stub");
    agent.post("/v1/pauses", call).await
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

/// Later releases may add fields, and nothing else.
fn assert_includes(now: &Value, then: &Value, at: &str) {
    match (now, then) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().for_each(|(name, then)| {
                assert_includes(&now[name], then, &format!("{at}.{name}"))
            });
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            now.iter()
                .zip(then)
                .for_each(|(now, then)| assert_includes(now, then, at));
        }
        _ => assert_eq!(now, then, "{at}"),
    }
}

#[tokio::test]
async fn the_data_of_every_release_opens_and_carries_on() {
    let folders = samples()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let releases: Vec<_> = folders.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        carry_on_from(&release, load(&release).await).await;
    }
}

/// A word of a stored command is a string, or `{"hex": …}` if it is not text.
fn bytes_of(word: &Value) -> Vec<u8> {
    word.as_str().map_or_else(
        || hex::decode(word["hex"].as_str().unwrap()).unwrap(),
        Vec::from,
    )
}

async fn load(release: &Path) -> App {
    let app = setup().prepare().await;
    for line in std::fs::read_to_string(release.join("redis.jsonl"))
        .unwrap()
        .lines()
    {
        let words: Vec<Value> = serde_json::from_str(line).unwrap();
        app.redis()
            .command::<()>(&Vec::from_iter(words.iter().map(bytes_of)))
            .await
            .unwrap();
    }
    copy_folder(release, app.dir());
    app
}

async fn carry_on_from(release: &Path, mut app: App) {
    let read = |name: &str| std::fs::read_to_string(release.join(name)).unwrap();
    app.restart(0).await;
    app.wait_ready(true).await;
    assert!(!app.log().contains("the worker `"));

    let answers: Value = serde_json::from_str(&read("answers.json")).unwrap();
    for (key, path) in READS.into_iter().filter(|it| answers.get(it.1).is_some()) {
        assert_includes(&json!(app.key(key).list(path).await), &answers[path], path);
    }
    let of_run =
        async |run: &str| id_of(&app.agent().list(&format!("/v1/pauses?run_id={run}")).await[0]);

    // Before format 3, no pause left Redis early.
    if !release.ends_with("0.1.0") && !release.ends_with("format-2") {
        assert_eq!(ask_for_stub(&app).await.expect(200)["from_log"], true);
    }
    let retried = app
        .agent()
        .header("idempotency-key", "voted")
        .post("/v1/pauses", pending_request())
        .await;
    let voted = id_of(&retried.expect(200));
    app.click(ALICE, &app.card(&of_run("queued").await).await, "deny")
        .await;
    app.key("bob")
        .post(
            &format!("/v1/pauses/{voted}/approve"),
            json!({"revision": 2}),
        )
        .await
        .expect(200);
    assert_eq!(
        app.claim(&voted).await["pause"]["decision"]["args"],
        json!({"amount": 10})
    );
    assert_eq!(
        app.claim(&of_run("approved").await).await["checkpoint"],
        json!(["approved"])
    );

    let rows = app.auditor().list("/v1/requests?routine=false").await;
    let row = |run: &str| rows.iter().find(|row| row["run_id"] == run).unwrap();
    assert_eq!(row("done")["deciders"][0]["id"], ALICE);
    assert_eq!(row("stale")["status"], "expired");
    assert_eq!(row("held")["kind"], "hold");
    assert_eq!(row("voted")["deciders"].as_array().unwrap().len(), 2);

    let mut events = Events::open(&app.agent(), "?run_id=held", Some("0")).await;
    assert_eq!(events.next().await["type"], "pause.requested");
    app.steer("held", "resume", json!({})).await.expect(200);
    assert_eq!(
        events.next_of("run.message").await["message"]["content"],
        "kept back"
    );
    assert_eq!(
        app.claim(&of_run("held").await).await["checkpoint"],
        json!(["held"])
    );

    record::save_export(
        &app,
        &app.dir().join("now.jsonl"),
        &app.dir().join("now-jwks.json"),
    )
    .await;
    for verify in [
        "export.jsonl --jwks now-jwks.json",
        "now.jsonl --jwks jwks.json --earlier export.jsonl",
    ] {
        let args: Vec<_> = ["audit", "verify"]
            .into_iter()
            .chain(verify.split(' '))
            .collect();
        app.cli(keys::AUDITOR, &args).await.expect(0);
    }
}
