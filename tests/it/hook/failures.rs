//! Every way of not being approved blocks the tool, in every dialect.

use futures::future::join_all;

use super::*;

#[tokio::test]
async fn each_refusal_blocks_with_its_reason() {
    let app = start_app().await;
    for (verb, reason) in [
        ("deny", "Denied by U01ALICE"),
        ("escalate", "Escalated"),
        ("cancel", "cancelled"),
    ] {
        for client in CLIENTS {
            let mut hook = start(&app, client, &before(client, "rm -rf build"));
            let id = pending(&app, client).await;
            decide(&app, &id, verb, json!({"note": "Not today"})).await;
            let output = hook.finish().await;
            assert!(output.stderr.contains("Not today"));
            assert_blocked(client, output, reason);
            assert_eq!(app.pause(&id).await["handback"]["outcome"], "skipped");
        }
    }
}

#[tokio::test]
async fn silence_blocks_and_closes_the_card() {
    let app = start_app().await;
    let hooks = CLIENTS.map(|client| {
        feed(
            &mut command(&app, client, &["--timeout", "1s"]),
            before(client, "rm x").to_string(),
        )
    });
    for (client, mut hook) in CLIENTS.into_iter().zip(hooks) {
        assert_blocked(client, hook.finish().await, "did not run");
    }
    for pause in app.agent().list("/v1/pauses").await {
        let path = format!("/v1/pauses/{}?wait=30s", pause["id"].as_str().unwrap());
        assert_eq!(app.agent().get(&path).await.expect(200)["proceed"], false);
    }
    assert!(
        app.agent()
            .list("/v1/pauses?status=pending")
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn a_stop_blocks_even_what_a_rule_approves() {
    let app = start_app().await;
    for client in CLIENTS {
        start(&app, client, &before(client, "ls"))
            .finish()
            .await
            .expect(0);
        let path = format!("/v1/workflows/{client}/pause");
        app.operator().post(&path, json!({})).await.expect(200);
        for line in ["ls", "rm x"] {
            let output = start(&app, client, &before(client, line)).finish().await;
            assert_blocked(client, output, "stopped this workflow");
        }
    }
    let mut new_session = before("codex", "ls");
    new_session["session_id"] = "later".into();
    assert_blocked(
        "codex",
        start(&app, "codex", &new_session).finish().await,
        "stopped this workflow",
    );

    app.operator()
        .post("/v1/workflows/codex/resume", json!({}))
        .await
        .expect(200);
    start(&app, "codex", &before("codex", "ls"))
        .finish()
        .await
        .expect(0);
    app.operator()
        .post("/v1/runs/codex/cancel", json!({}))
        .await
        .expect(200);
    assert_blocked(
        "codex",
        start(&app, "codex", &before("codex", "ls")).finish().await,
        "cancelled",
    );
}

fn nested(depth: usize, inside: &str) -> String {
    format!("{}{inside}{}", "[".repeat(depth), "]".repeat(depth))
}

/// An event whose arguments are this JSON text.
fn with_args(client: &str, args: &str) -> String {
    let mut event = before(client, "");
    event[if client == "copilot" {
        "toolArgs"
    } else {
        "tool_input"
    }] = "ARGS".into();
    event.to_string().replace("\"ARGS\"", args)
}

#[tokio::test]
async fn a_large_deep_event_is_blocked_in_little_memory() {
    let app = start_app().await;
    let event = with_args(
        "codex",
        &nested(250, &format!("{}0", "0,".repeat(15 << 20))),
    );
    let mut hook = Command::new("/bin/sh");
    // The limit is on data, in KiB. A tree of this event would take about 1 GB.
    let line = r#"ulimit -d 300000; exec "$0" hook --client codex --timeout 30s"#;
    hook.args(["-c", line, PROGRAM]).env("TMPDIR", app.dir());
    hook.env("PAUSEGATE_URL", app.url(0))
        .env("PAUSEGATE_TOKEN", keys::token(keys::AGENT));
    assert_blocked(
        "codex",
        feed(&mut hook, event).finish().await,
        "did not run",
    );
}

#[tokio::test]
async fn bad_input_blocks() {
    let app = start_app().await;
    for client in CLIENTS {
        let good = before(client, "ls").to_string();
        let other = before(
            if client == "gemini" {
                "codex"
            } else {
                "gemini"
            },
            "ls",
        );
        for (input, reason) in [
            (Vec::new(), "not a tool event"),
            (b"{\"a\": \"\xff\"}".to_vec(), "UTF-8"),
            (b"[]".to_vec(), "a JSON object"),
            (b"{}".to_vec(), "it has no"),
            (other.to_string().into(), "not a tool event"),
            (format!("{good}{good}").into(), "trailing"),
            (good.replacen('{', r#"{"cwd": "/","#, 1).into(), "duplicate"),
            (with_args(client, r#"{"a": 1, "a": 2}"#).into(), "twice"),
            (
                with_args(client, &nested(100_000, "")).into(),
                "nests deeper",
            ),
            (vec![b' '; 33 << 20], "over 32 MiB"),
            (
                before(client, &"x".repeat(1 << 20)).to_string().into(),
                "limit_exceeded",
            ),
        ] {
            let output = feed(&mut command(&app, client, &["--timeout", "5m"]), input)
                .finish()
                .await;
            assert_blocked(client, output, reason);
        }
    }
    assert!(app.agent().list("/v1/pauses").await.is_empty());
}

#[tokio::test]
async fn a_broken_set_up_blocks() {
    let mut app = start_app().await;
    for client in CLIENTS {
        let event = before(client, "ls").to_string();
        for flags in [
            &["--nope"][..],
            &["--timeout", "soon"],
            &["-h"],
            &["--help"],
            &["--version"],
        ] {
            let output = feed(&mut command(&app, client, flags), event.clone())
                .finish()
                .await;
            assert!(output.expect(2).stderr.contains("did not run"), "{flags:?}");
        }
        let mut hook = command(&app, client, &[]);
        assert_blocked(
            client,
            feed(hook.env("PAUSEGATE_TOKEN", "wrong"), event.clone())
                .finish()
                .await,
            "unauthorized",
        );
        assert_blocked(
            client,
            feed(hook.env_remove("PAUSEGATE_TOKEN"), event)
                .finish()
                .await,
            "PAUSEGATE_TOKEN",
        );
    }
    app.kill(0);
    let hooks = CLIENTS.map(|client| start(&app, client, &before(client, "ls")));
    for (client, mut hook) in CLIENTS.into_iter().zip(hooks) {
        assert_blocked(client, hook.finish().await, "cannot reach");
    }
}

#[tokio::test]
async fn a_service_or_a_client_that_hangs_blocks_at_the_deadline() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    join_all(CLIENTS.map(async |client| {
        let mut hook = pausegate(&[
            "hook",
            "--client",
            client,
            "--timeout",
            "1s",
            "--url",
            &url,
            "--token",
            "t",
        ]);
        let mut unanswered = feed(&mut hook, before(client, "ls").to_string());
        let mut unfed = Process::spawn(&mut hook);
        assert_blocked(client, unanswered.finish().await, "time ran out");
        assert_blocked(client, unfed.finish().await, "time ran out");
    }))
    .await;
}

#[tokio::test]
async fn a_hook_that_is_ended_has_its_card_withdrawn() {
    let app = start_app().await;
    let mut killed = start(&app, "codex", &before("codex", "rm x"));
    let killed_id = pending(&app, "codex").await;
    killed.kill();

    let mut hook = start(&app, "claude-code", &before("claude-code", "rm x"));
    let id = pending(&app, "claude-code").await;
    app.card(&id).await;
    hook.signal(Signal::TERM);
    assert_blocked("claude-code", hook.finish().await, "interrupted");
    for id in [id, killed_id] {
        // As an operator, since the owner's wait would keep the request alive.
        let path = format!("/v1/pauses/{id}?wait=60s");
        assert_eq!(app.operator().get(&path).await.json["status"], "cancelled");
        app.closed_card(&id).await;
    }
}
