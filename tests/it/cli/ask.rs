//! `ask`: what is shown, what runs, and the exit codes.

use super::*;

#[tokio::test]
async fn an_approved_command_runs_as_it_was_shown() {
    let app = App::start().await;
    let command = ["printf", "%s|", "a b", "it's", "$HOME", "", "*"];
    let flags = [
        "--detail=Ticket 7",
        "--timeout=10m",
        "--workflow=etl",
        "--run-id=nightly/1",
        "--label=env=prod=eu",
        "--requester=U07DANA",
        "--",
    ];
    let (mut ask, id) = start_ask(&app, &[&flags, &command[..]].concat()).await;
    assert_has(&ask.stderr(), " until 20");

    let pause = app.pause(&id).await;
    let fields = [
        "detail",
        "timeout",
        "workflow",
        "run_id",
        "labels",
        "requester",
        "withdraw_after",
    ];
    assert_eq!(
        json!(fields.map(|field| &pause[field])),
        json!(["Ticket 7", 600, "etl", "nightly/1", {"env": "prod=eu"}, "U07DANA", 30])
    );
    let args = &pause["action"]["args"];
    assert_eq!(
        shlex::split(args["command"].as_str().unwrap()).unwrap(),
        command
    );
    assert_eq!(args["cwd"], json!(app.dir().canonicalize().unwrap()));
    let host = Command::new("uname").arg("-n").output().unwrap().stdout;
    assert_eq!(args["host"], String::from_utf8(host).unwrap().trim());
    assert_eq!(ask.stdout(), "");

    operate(&app, &["approve", &id]).await;
    let output = ask.finish().await.expect(0);
    assert_eq!(output.stdout, "a b|it's|$HOME||*|");
    assert_has(&output.stderr, "approved by U01ALICE");
    assert_eq!(app.pause(&id).await["handback"]["outcome"], "ran");
    assert_eq!(
        operate_json(&app, &["runs"]).await["items"][0]["state"],
        "running"
    );
}

#[tokio::test]
async fn with_no_command_the_exit_code_is_the_answer() {
    let app = App::start().await;
    let (mut ask, id) = start_ask(&app, &[]).await;
    operate(&app, &["approve", &id]).await;
    assert_eq!(ask.finish().await.expect(0).stdout, "");
    let pause = app.pause(&id).await;
    assert_eq!(pause["action"], Value::Null);
    assert_eq!(pause["handback"]["state"], "done");
    assert_eq!(
        operate_json(&app, &["runs"]).await["items"][0]["state"],
        "finished"
    );
}

#[tokio::test]
async fn a_refusal_runs_nothing_and_is_acked() {
    let app = App::start().await;
    for verb in ["deny", "escalate", "cancel"] {
        let (mut ask, id) = start_ask(&app, &["--", "touch", "ran"]).await;
        operate(&app, &[verb, &id, "--note", "not\x1b[2J today"]).await;
        assert_has(
            &ask.finish().await.expect(77).stderr,
            "not[U+001B][2J today",
        );
        assert_eq!(app.pause(&id).await["handback"]["outcome"], "skipped");
    }
    let (mut ask, id) = start_ask(&app, &["--timeout", "1s", "--", "touch", "ran"]).await;
    assert_has(&ask.finish().await.expect(124).stderr, "expired");
    assert_eq!(app.pause(&id).await["handback"]["outcome"], "skipped");
    assert!(!app.dir().join("ran").exists());
}

#[tokio::test]
async fn the_commands_own_ending_is_passed_on_and_recorded() {
    let routes = "[[routes]]\nname = 'all'\nauto = 'approve'";
    let app = App::setup().routes(routes).start().await;
    std::fs::write(app.dir().join("plain"), "").unwrap();
    let endings: [(&[&str], _, _); 3] = [
        (&["sh", "-c", "exit 3"], 3, "exit code 3"),
        (&["sh", "-c", "kill -9 $$"], 137, "signal 9"),
        (&["./plain"], 126, "cannot run ./plain"),
    ];
    for (command, code, message) in endings {
        let args = [&["ask", "Go", "--"], command].concat();
        app.cli(keys::AGENT, &args).await.expect(code);
        let handback = &app.agent().list("/v1/pauses").await[0]["handback"];
        assert_eq!(handback["outcome"], "failed");
        assert_has(handback["message"].as_str().unwrap(), message);
    }
}

#[tokio::test]
async fn mistakes_ask_nobody() {
    let app = App::start().await;
    let mistakes: [(&[&str], _, _); 8] = [
        (&[], 125, "SUMMARY"),
        (&[""], 125, "`summary`"),
        (&["Go", "--"], 125, "no command after"),
        (&["Go", "--timeout", "soon"], 125, "not a duration"),
        (&["Go", "--label", "env"], 125, "env=prod"),
        (&["Go", "--label=a=1", "--label=a=2"], 125, "keep one"),
        (&["Go", "--token", "wrong"], 125, "unauthorized"),
        (&["Go", "--", "./absent"], 127, "no such command"),
    ];
    for (args, code, hint) in mistakes {
        let output = app.cli(keys::AGENT, &[&["ask"], args].concat()).await;
        assert_has(&output.expect(code).stderr, hint);
    }
    let like_help = ["ask", "-hotfix the database"];
    app.cli(keys::AGENT, &like_help).await.expect(125);
    assert!(app.agent().list("/v1/pauses").await.is_empty());
}

#[tokio::test]
async fn a_held_run_keeps_an_approved_command_waiting() {
    let app = App::start().await;
    for (verb, code) in [("cancel", 77), ("resume", 0)] {
        let (mut ask, id) = start_ask(&app, &["--run-id", verb, "--", "touch", "ran"]).await;
        operate(&app, &["pause", verb]).await;
        operate(&app, &["approve", &id]).await;
        ask.wait_stderr("on hold").await;
        assert!(!app.dir().join("ran").exists());
        operate(&app, &[verb, verb]).await;
        ask.finish().await.expect(code);
        assert_eq!(app.dir().join("ran").exists(), code == 0);
    }
}

#[tokio::test]
async fn an_approval_that_another_worker_took_runs_nothing() {
    let app = App::start().await;
    let (mut ask, id) = start_ask(&app, &["--", "touch", "ran"]).await;
    ask.signal(Signal::STOP);
    operate(&app, &["approve", &id]).await;
    let claim = app.claim(&id).await;
    let ack = format!("/v1/claims/{}/ack", claim["token"].as_str().unwrap());
    app.agent().post(&ack, json!({})).await.expect(200);
    ask.signal(Signal::CONT);
    assert_has(&ask.finish().await.expect(125).stderr, "another worker");
    assert!(!app.dir().join("ran").exists());
}

#[tokio::test]
async fn the_lease_is_kept_while_the_command_reads_its_input() {
    let app = App::start().await;
    let args = [
        "ask",
        "Go",
        "--lease=5s",
        "--",
        "sh",
        "-c",
        "echo started; cat",
    ];
    let mut ask = Process::spawn(app.cli_command(keys::AGENT, &args).stdin(Stdio::piped()));
    let id = id_after(&ask.wait_stderr("waiting for approval").await);
    operate(&app, &["approve", &id]).await;
    ask.wait_stdout("started").await;

    let rival = json!({"pause_id": id, "wait": 7});
    app.agent().post("/v1/claims", rival).await.expect(204);
    ask.take_stdin().write_all(b"input\n").unwrap();
    assert_eq!(ask.finish().await.expect(0).stdout, "started\ninput\n");
}

#[tokio::test]
async fn a_script_is_shown_and_masked_as_it_was_written() {
    let app = App::start().await;
    let script = "cd \"$HOME\" && PGPASSWORD='k$Tr0ub4dor!' pg_dump";
    let (_ask, id) = start_ask(&app, &["--", "sh", "-c", script]).await;
    let card = app.slack.wait_card(&id, |_| true).await.unwrap();
    let printed = app.cli(keys::OPERATOR, &["show", &id]).await.expect(0);
    for shown in [card.visible_text(), &printed.stdout] {
        assert_has(shown, "cd \"$HOME\" && PGPASSWORD='[masked]' pg_dump");
    }
    let record = format!("{card:?} {}", json!(app.audit(&id).await));
    assert!(!record.contains("Tr0ub4dor"), "{record}");
}
