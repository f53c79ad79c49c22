//! `hook --watch`.

use super::*;

const ROUTES: &str = r#"
    [[routes]]
    name = "lists"
    when = 'args.command == "ls"'
    auto = "approve"

    [[routes]]
    name = "pushes"
    when = 'args.command == "git push"'
    auto = "deny"

    [[routes]]
    name = "default"
    channel = "C0APPROVALS"
    approvers = ["U01ALICE"]
"#;

/// Runs the hook, and checks that it neither blocks nor allows. Gives its standard error.
async fn watch(app: &App, client: &str, flags: &[&str], input: impl ToString) -> String {
    let mut hook = command(app, client, &[&["--watch"], flags].concat());
    let output = feed(&mut hook, input.to_string()).finish().await.expect(0);
    assert!(
        ["", "{}\n"].contains(&output.stdout.as_str()),
        "{}",
        output.stdout
    );
    output.stderr
}

async fn entries(app: &App, count: usize) -> Vec<Value> {
    eventually("the entries", async || {
        let entries = app.auditor().list("/v1/audit?event=request.watched").await;
        (entries.len() == count).then_some(entries)
    })
    .await
}

#[tokio::test]
async fn it_only_records_and_a_replay_reads_the_records() {
    let app = App::setup().routes(ROUTES).start().await;
    let body = "x ".repeat(5000);
    let lines = [
        "ls",
        "git push",
        "rm x",
        "curl https://me:hunter2-real@example.com",
        &body,
    ];
    for (client, line) in CLIENTS.into_iter().zip(lines) {
        assert_eq!(watch(&app, client, &[], before(client, line)).await, "");
        assert_eq!(watch(&app, client, &[], after(client, line)).await, "");
    }
    let entries = entries(&app, 5).await;
    for (client, route, would) in [
        ("claude-code", "lists", "approve"),
        ("codex", "pushes", "deny"),
        ("gemini", "default", "ask"),
    ] {
        let entry = entries
            .iter()
            .find(|entry| entry["run_id"] == client)
            .unwrap();
        assert_eq!(
            json!([entry["route"], entry["details"]["would"]]),
            json!([route, would])
        );
    }
    for path in ["/v1/pauses", "/v1/runs"] {
        assert!(app.operator().list(path).await.is_empty(), "{path}");
    }
    let export = app.auditor().get("/v1/audit/export").await.text();
    assert!(!export.contains("hunter2") && !export.contains(&body));

    let config = std::fs::read_to_string(app.dir().join("pausegate-0.toml")).unwrap();
    let candidate = config.replace("args.command == \"ls\"", "args.command == \"rm x\"");
    std::fs::write(app.dir().join("candidate.toml"), candidate).unwrap();
    std::fs::write(app.dir().join("export.jsonl"), export).unwrap();
    let replay = [
        "route",
        "--replay",
        "export.jsonl",
        "--config",
        "candidate.toml",
        "--json",
    ];
    let report = app.cli(keys::AGENT, &replay).await.expect(0).stdout;
    let report: Value = serde_json::from_str(&report).unwrap();
    let findings = &report["findings"];
    assert_eq!(
        (&report["requests"], &report["unchanged"]),
        (&json!(5), &json!(1)),
        "{report}"
    );
    assert_eq!(findings["now_approved"][0]["would"], "ask");
    assert_eq!(findings["moved"][0]["route"], "lists");
    assert_eq!(findings["unknown"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn nothing_makes_it_block() {
    let mut app = App::start().await;
    app.operator()
        .post("/v1/workflows/codex/pause", json!({}))
        .await
        .expect(200);
    assert_eq!(watch(&app, "codex", &[], before("codex", "rm x")).await, "");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("--url=http://{}", silent.local_addr().unwrap());
    let said = watch(&app, "codex", &[&url], before("codex", "rm x")).await;
    assert!(said.contains("time ran out"), "{said}");

    for client in CLIENTS {
        let event = before(client, "rm x");
        for flag in ["--token=wrong", "--token=", "--nope"] {
            assert_ne!(watch(&app, client, &[flag], &event).await, "");
        }
        assert!(watch(&app, client, &[], "{").await.contains("not recorded"));
    }
    app.kill(0);
    for client in CLIENTS {
        assert!(
            watch(&app, client, &[], before(client, "rm x"))
                .await
                .contains("cannot reach")
        );
    }
}

#[tokio::test]
async fn watching_has_an_allowance_and_spends_none_of_the_keys_budget() {
    let app = App::setup().toml("[limits]\nstored = 20000").start().await;
    let request = json!({"run_id": "r", "summary": "Go", "action": {"tool": "t", "args": {"a": "x ".repeat(1500)}}});
    app.operator()
        .post("/v1/watched", request.clone())
        .await
        .expect(403);
    let mut statuses = Vec::new();
    for _ in 0..4 {
        statuses.push(
            app.agent()
                .post("/v1/watched", request.clone())
                .await
                .status,
        );
    }
    assert_eq!(statuses[..2], [204, 204]);
    assert!(statuses[3] >= 400);
    app.create(json!({})).await;
}
