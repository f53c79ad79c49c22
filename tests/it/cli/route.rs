//! `route`, with no service and none of the config's secrets.

use super::*;

const CONFIG: &str = r#"
signing_key = "env:PAUSEGATE_ABSENT"
slack = { bot_token = "env:SLACK_ABSENT", signing_secret = "file:absent" }
keys = [{ name = "etl", role = "agent", token = "env:PAUSEGATE_ABSENT_TOO" }]

[[routes]]
name = "reads"
when = 'tool == "read"'
auto = "approve"

[[routes]]
name = "large"
when = 'tool == "refund" && args.amount > 500'
channel = "C0FINANCE"
approvers = ["U01ALICE", "U02BOB"]
quorum = 2
require_requester = true
escalation = [{ channel = "C0LEADS", approvers = ["S04LEADS"], after = "2h" }]

[[routes]]
name = "asia"
hours = { zone = "Asia/Singapore", from = "07:00", to = "18:00" }
channel = "C0ASIA"
approvers = ["U03CAROL"]
"#;
const AWAKE: &str = "--at=2030-01-31T23:00:00Z";

/// The request is both in `request.json` and on standard input.
async fn route(request: &str, args: &[&str]) -> Output {
    let dir = tempfile::tempdir().unwrap();
    let sample = dir.path().join("request.json");
    std::fs::write(dir.path().join("pausegate.toml"), CONFIG).unwrap();
    std::fs::write(&sample, request).unwrap();
    let mut command = pausegate(&[&["route"], args].concat());
    command.current_dir(dir.path());
    command.stdin(std::fs::File::open(sample).unwrap());
    Process::spawn(&mut command).finish().await
}

fn refund(amount: Value) -> String {
    let action = json!({"tool": "refund", "args": {"amount": amount}});
    json!({"run_id": "r", "summary": "s", "requester": "U07DANA", "action": action}).to_string()
}

#[tokio::test]
async fn it_says_which_route_and_why_not_the_earlier_ones() {
    let small = format!("\u{FEFF}{}\r\n", refund(json!(20)));
    let said = route(&small, &["request.json", AWAKE])
        .await
        .expect(0)
        .stdout;
    assert_has(&said, "reads: no, `tool == \"read\"` is false");
    assert_has(&said, "large: no");
    assert_has(
        &said,
        "asia: yes, Fri 07:00 in Asia/Singapore is within its hours",
    );

    let said = route(&refund(json!(900)), &["--key=etl"])
        .await
        .expect(0)
        .stdout;
    assert_has(&said, "2 of U01ALICE, U02BOB in C0FINANCE");
    assert_has(&said, "S04LEADS in C0LEADS, after 2h");
    assert!(!said.contains("asia"), "{said}");

    let read = refund(json!(0)).replace("refund", "read");
    assert_has(
        &route(&read, &[]).await.expect(0).stdout,
        "approved at once",
    );
}

#[tokio::test]
async fn it_fails_where_the_service_would_refuse() {
    let question = r#"{"run_id": "r", "summary": "s", "reason": "await_input"}"#;
    let none = route(question, &["--at=2030-01-31T22:59:00Z"])
        .await
        .expect(1);
    assert_has(&none.stdout, "reads: no, `auto`");
    assert_has(&none.stdout, "06:59 in Asia/Singapore is outside its hours");
    assert_has(&none.stderr, "no route matches");

    let large = refund(json!(900));
    let refusals = [
        (refund(json!("900")), AWAKE, "route \"large\" failed"),
        (
            large.replace("\"U07DANA\"", "null"),
            AWAKE,
            "needs to know who asks",
        ),
        (
            large.replace("requester", "target"),
            AWAKE,
            "no target of that name",
        ),
        (
            large.replace("summary", "sumary"),
            AWAKE,
            "Did you mean `summary`",
        ),
        (String::new(), AWAKE, "pipe one in"),
        (large, "--key=nobody", "agent key: etl"),
    ];
    for (request, flag, hint) in refusals {
        assert_has(&route(&request, &[flag]).await.expect(1).stderr, hint);
    }
}

#[tokio::test]
async fn it_checks_a_file_of_calls() {
    let good = r#"# Reads pass.
        {"tool": "read", "verdict": "approve"}

        {"run_id": "r", "summary": "s", "route": "asia", "verdict": "ask"}
        {"run_id": "r", "summary": "s", "verdict": "refuse", "at": "2030-01-31T12:00:00Z"}
        {"hook_event_name": "PreToolUse", "session_id": "s", "tool_name": "read", "tool_input": {}, "route": "reads"}
    "#;
    let test = async |calls: &str| route(calls, &["--test", "request.json", AWAKE]).await;
    assert_has(&test(good).await.expect(0).stdout, "4 of 4 calls");

    let said = test(&format!(
        r#"{good}{{"tool": "write", "verdict": "approve"}}"#
    ))
    .await
    .expect(1)
    .stdout;
    assert_has(
        &said,
        "request.json:7: expected approve, got ask on route asia",
    );
    for (calls, why) in [
        ("", "has no calls"),
        (r#"{"tool": "read"}"#, "add `route`"),
        (
            r#"{"tool": "read", "route": "raeds"}"#,
            "no route \"raeds\"",
        ),
        ("[", "one JSON object on each line"),
    ] {
        assert_has(&test(calls).await.expect(1).stderr, why);
    }
}

#[tokio::test]
async fn it_takes_the_event_of_a_hook() {
    let event = json!({"sessionId": "s", "cwd": "/srv/app", "toolName": "view", "toolArgs": {"path": ".env"}});
    let said = route(&event.to_string(), &[AWAKE]).await.expect(0).stdout;
    assert_has(&said, "Reads a credential: .env");
}
