//! `list` and `show`, and what all output has in common.

use super::*;

#[tokio::test]
async fn lists_filter_and_page() {
    let app = App::start().await;
    assert_eq!(operate(&app, &["list"]).await, "No pauses.\n");
    let first = app.create(json!({"workflow": "etl", "run_id": "a"})).await;
    let second = app.create(json!({"summary": "Send the mail"})).await;
    operate(&app, &["deny", &first]).await;

    let table = operate(&app, &["list"]).await;
    let rows: Vec<_> = table.lines().collect();
    assert_eq!(rows.len(), 3, "{table}");
    assert!(rows[1].starts_with(&second) && rows[1].ends_with("Send the mail"));
    assert_eq!(rows[0].find("STATUS"), rows[2].find("denied"));
    for filter in ["--status=denied", "--workflow=etl", "--run-id=a"] {
        let page = operate_json(&app, &["list", filter]).await;
        assert_eq!(page["items"], json!([app.pause(&first).await]), "{filter}");
    }
    let cut = app.cli(keys::OPERATOR, &["list", "--limit=1"]).await;
    assert_has(&cut.expect(0).stderr, "--all");
    let page = operate_json(&app, &["list", "--limit=1"]).await;
    let cursor = page["next_cursor"].as_str().unwrap();
    let rest = operate_json(&app, &["list", "--cursor", cursor]).await;
    assert_eq!(rest["items"][0]["id"], first);
}

#[tokio::test]
async fn all_goes_past_the_largest_page() {
    let routes = "[[routes]]\nname = 'all'\nauto = 'deny'";
    let app = App::setup().routes(routes).start().await;
    for _ in 0..501 {
        app.create(json!({})).await;
    }
    assert_eq!(operate(&app, &["list", "--all"]).await.lines().count(), 502);
}

#[tokio::test]
async fn json_is_kept_byte_for_byte() {
    let app = App::start().await;
    let args = r#"{ "z":123456789012345678901234567890,  "a":[1.0, "\u00e9"] }"#;
    let body = format!(r#"{{"run_id":"r","summary":"s","action":{{"tool":"t","args":{args}}}}}"#);
    let pause = app.agent().post_raw("/v1/pauses", body).await.expect(201);
    let id = pause["id"].as_str().unwrap();
    for command in [&["show", id, "--json"][..], &["list", "--json"]] {
        assert_has(&app.cli(keys::AGENT, command).await.expect(0).stdout, args);
    }
    assert_has(
        &operate(&app, &["show", id]).await,
        "123456789012345678901234567890",
    );
}

#[tokio::test]
async fn agent_text_cannot_drive_the_terminal_or_forge_a_line() {
    let app = App::start().await;
    let text = "a\x1b[2J\u{9b}\u{202E}\r\nStatus     approved";
    let action = json!({"tool": text, "args": {text: text, "password": "hunter2"}});
    let request = json!({"summary": text, "run_id": text, "detail": text, "action": action});
    let id = app.create(request).await;
    for command in [&["show", &id][..], &["list"], &["runs"], &["pause", text]] {
        let shown = operate(&app, command).await;
        assert_has(&shown, "a[U+001B][2J[U+009B][U+202E]");
        for unwanted in [
            "\x1b",
            "\u{9b}",
            "\u{202E}",
            "\r",
            "\nStatus     approved",
            "hunter2",
        ] {
            assert!(!shown.contains(unwanted), "{unwanted:?} in {shown}");
        }
    }
    let mut terminal = Terminal::run(&app, keys::OPERATOR, &format!(r#""$0" show {id} --json"#));
    let screen = terminal.screen.finish().await.expect(0).stdout;
    assert!(!screen.contains(['\u{9b}', '\u{202E}']), "{screen}");
    assert_eq!(
        serde_json::from_str::<Value>(&screen).unwrap()["summary"],
        text
    );
}

#[tokio::test]
async fn a_closed_pipe_is_a_quiet_end() {
    let app = App::start().await;
    let id = app.create(json!({})).await;
    for args in [
        &["list"][..],
        &["show", &id, "--json"],
        &["watch", "--after=0"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = app.cli_command(keys::OPERATOR, args);
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut command = tokio::process::Command::from(command);
        let status = tokio::time::timeout(PATIENCE, command.kill_on_drop(true).status()).await;
        assert_eq!(status.unwrap().unwrap().code(), Some(0), "{args:?}");
    }
}

#[tokio::test]
async fn mistakes_name_their_mend() {
    let app = App::start().await;
    let mistakes: [(&[&str], _, _); 8] = [
        (&["show", "01ABC"], 2, "26 letters"),
        (&["show", "01ARZ3NDEKTSV4RRFFQ69G5FAV"], 1, "no such pause"),
        (&["list", "--status=open"], 2, "pending"),
        (&["list", "--run-id="], 2, "it is empty"),
        (&["list", "--token="], 1, "PAUSEGATE_TOKEN"),
        (&["list", "--url=nonsense"], 1, "PAUSEGATE_URL"),
        (&["cancel", ".."], 2, "cannot carry"),
        (&["resume", "r", "--payload={"], 2, "not JSON"),
    ];
    for (args, code, hint) in mistakes {
        assert_has(
            &app.cli(keys::OPERATOR, args).await.expect(code).stderr,
            hint,
        );
    }
}

#[tokio::test]
async fn the_commands_use_the_words_of_the_other_surfaces() {
    let routes = format!(
        "[[routes]]\nname = 'two'\nchannel = '{APPROVALS}'\napprovers = ['{ALICE}', '{BOB}']\nquorum = 2\n\
         grant = {{ max = '1h' }}\n[[routes.escalation]]\napprovers = ['{ALICE}', '{BOB}']"
    );
    let setup = App::setup().key("bob", "operator", Some(BOB));
    let app = setup.routes(&routes).start().await;
    let show = async |id: &str| {
        app.cli(keys::OPERATOR, &["show", id])
            .await
            .expect(0)
            .stdout
    };
    let request = json!({"run_id": "r", "action": {"tool": "t", "args": {}}});
    let id = app.create(request.clone()).await;
    for key in [keys::OPERATOR, "bob"] {
        let (path, vote) = (
            format!("/v1/pauses/{id}/approve"),
            json!({"revision": 1, "grant": "15m"}),
        );
        app.key(key).post(&path, vote).await.expect(200);
    }
    assert_has(&show(&id).await, &format!("approved by {ALICE}, {BOB}"));
    assert_has(
        &show(&app.create(request).await).await,
        &format!("approved by a grant ({id})"),
    );

    let raised = app.create(json!({})).await;
    app.decide(&raised, "escalate").await;
    assert_has(&show(&raised).await, "escalated to tier 2");
}
