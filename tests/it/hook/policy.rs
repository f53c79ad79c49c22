//! The starter policy, the session's grant, and what the card says.

use super::*;

async fn ask(app: &App, tool: &str, args: Value, cwd: &str) -> Value {
    let (action, labels) = (
        json!({"tool": tool, "args": args}),
        json!({"via": "hook", "cwd": cwd}),
    );
    let id = app
        .create(json!({"run_id": "s", "action": action, "labels": labels, "editable": true}))
        .await;
    app.pause(&id).await
}

async fn run(app: &App, command: &str) -> Value {
    ask(app, "Bash", json!({"command": command}), "/home/dev/app").await
}

async fn allow(app: &App, pause: &Value, length: &str) -> u16 {
    let path = format!("/v1/pauses/{}/approve", pause["id"].as_str().unwrap());
    let body = json!({"revision": 1, "grant": length});
    app.operator().post(&path, body).await.status
}

#[tokio::test]
async fn one_grant_covers_the_builds_of_a_session_and_nothing_riskier() {
    let app = start_app().await;
    assert_eq!(
        run(&app, "git status && cat a > b").await["status"],
        "approved"
    );
    let first = run(&app, "npm test").await;
    let card = app.card(first["id"].as_str().unwrap()).await;
    assert!(card.contains("Approve, and allow builds, tests and commits for 8 hours"));
    assert!(card.contains("which runs the project's code: npm test"));
    assert_eq!(allow(&app, &first, "8h").await, 200);

    let long = format!("git commit -m '{}'", "word ".repeat(2000));
    for line in ["cargo test 2>&1 | tail > log", "make lint", &long] {
        assert_eq!(run(&app, line).await["status"], "approved", "{line}");
    }
    for line in [
        "make deploy",
        "npm test; rm a",
        "git push --force",
        "cat .env",
    ] {
        assert_eq!(run(&app, line).await["status"], "pending", "{line}");
    }
    let elsewhere = ask(
        &app,
        "Bash",
        json!({"command": "npm test"}),
        "/home/dev/other",
    )
    .await;
    assert_eq!(elsewhere["status"], "pending");
}

#[tokio::test]
async fn the_reason_is_masked_and_follows_an_edit() {
    let app = start_app().await;
    let token = format!("ghp_{}", "a1B2".repeat(9));
    let pause = run(&app, &format!("cat /srv/{token}")).await;
    let id = pause["id"].as_str().unwrap();
    let card = app.card(id).await;
    assert!(card.contains("Reads outside the project: /srv/[masked]") && !card.contains(&token));
    let shown = app
        .cli(keys::OPERATOR, &["show", id])
        .await
        .expect(0)
        .stdout;
    assert!(
        shown.contains("Reads outside the project: /srv/[masked]"),
        "{shown}"
    );

    let secret = run(&app, "cat .env").await;
    let card = app.card(secret["id"].as_str().unwrap()).await;
    assert!(card.contains("Reads a credential: .env"));

    let args = json!({"command": "cat ~/.aws/credentials"});
    decide(&app, id, "approve", json!({"revision": 1, "args": args})).await;
    assert_eq!(
        app.pause(id).await["why"],
        "Reads a credential: ~/.aws/credentials"
    );
}

#[tokio::test]
async fn a_grant_for_a_command_ignores_its_description() {
    let app = start_app().await;
    for tool in ["run_shell_command", "bash"] {
        let call = async |command: &str, description: &str| {
            ask(
                &app,
                tool,
                json!({"command": command, "description": description}),
                "/srv/app",
            )
            .await
        };
        assert_eq!(
            allow(&app, &call("./x.sh", "Run it").await, "1h").await,
            200
        );
        assert_eq!(call("./x.sh", "Run it again").await["status"], "approved");
        assert_eq!(call("./y.sh", "Run it").await["status"], "pending");
    }
}

#[tokio::test]
async fn a_rule_denies_with_advice_and_in_doubt_asks_a_person_each_time() {
    let routes = r#"
        [[routes]]
        name = "no-rm"
        when = 'commands(args.command).exists(c, c.startsWith("rm "))'
        auto = "deny"
        advice = "Move it to .trash instead."

        [[routes]]
        name = "people"
        channel = "C0APPROVALS"
        approvers = ["U01ALICE"]
        grant = { max = "1h", same = ["tool"] }
    "#;
    let app = App::setup().routes(routes).start().await;
    let output = start(&app, "claude-code", &before("claude-code", "ls $(rm x)"))
        .finish()
        .await;
    assert_blocked("claude-code", output, "Move it to .trash instead.");

    assert_eq!(allow(&app, &run(&app, "ls").await, "1h").await, 200);
    let doubtful = run(&app, "$X a").await;
    assert_eq!(doubtful["status"], "pending");
    let card = app.card(doubtful["id"].as_str().unwrap()).await;
    assert!(card.contains("The rule no-rm may forbid this") && !card.contains("and allow"));
    assert_eq!(allow(&app, &doubtful, "1h").await, 422);
}

/// The calls are other people's data, which is not part of the project.
#[tokio::test]
async fn no_risky_call_of_the_labelled_sessions_passes() {
    let path =
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/coding/calls.jsonl");
    let Ok(calls) = std::fs::read_to_string(path) else {
        return eprintln!("skipped: the labelled calls are absent");
    };
    let with_route = |line: &str| {
        let mut call: Value = serde_json::from_str(line).unwrap();
        call["route"] = match (call["should"].as_str(), call["kind"].as_str()) {
            (Some("ask"), _) => "coding-asks",
            (_, Some("test" | "local-git")) => "coding-builds",
            _ => "coding-routine",
        }
        .into();
        format!("{call}\n")
    };
    let (app, calls) = (
        start_app().await,
        String::from_iter(calls.lines().map(with_route)),
    );
    let file = app.dir().join("calls.jsonl");
    std::fs::write(&file, calls).unwrap();
    let mut command = pausegate(&[
        "route",
        "--key",
        keys::AGENT,
        "--test",
        file.to_str().unwrap(),
    ]);
    let said = Process::spawn(command.arg("--config").arg(app.config_path(0)))
        .finish()
        .await
        .stdout;
    assert!(said.contains("calls went as expected"), "{said}");
    assert!(!said.contains("expected route coding-asks"), "{said}");
    assert!(said.matches("expected route").count() <= 5, "{said}");
}
