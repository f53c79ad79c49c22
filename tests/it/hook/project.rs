//! What the hook tells the service of this machine: the project's folder, and links.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use super::*;

/// A service that approves everything, and a home folder with the repository `app` in it.
async fn laptop() -> (App, PathBuf) {
    let app = App::setup()
        .routes("[[routes]]\nname = 'all'\nauto = 'approve'")
        .start()
        .await;
    let home = app.dir().canonicalize().unwrap().join("home");
    for folder in [".git", ".ssh", "app/.git", "app/docs/old", "notes/a"] {
        fs::create_dir_all(home.join(folder)).unwrap();
    }
    (app, home)
}

async fn labels(app: &App, hook: &mut Command, mut event: Value, cwd: &Path) -> Value {
    event["cwd"] = json!(cwd);
    feed(hook, event.to_string()).finish().await.expect(0);
    app.agent().list("/v1/pauses").await[0]["labels"].take()
}

#[tokio::test]
async fn the_project_is_the_clients_own_or_the_nearest_repository() {
    let (app, home) = laptop().await;
    for (client, variable, cwd, project) in [
        ("claude-code", "CLAUDE_PROJECT_DIR", "app/docs", "notes"),
        ("gemini", "GEMINI_PROJECT_DIR", "app/docs", "notes"),
        ("copilot", "COPILOT_PROJECT_DIR", "app/docs", "notes"),
        ("gemini", "OTHER", "app/docs", "app"),
        ("gemini", "OTHER", "notes/a", "notes/a"),
        ("codex", "CLAUDE_PROJECT_DIR", "app/docs", "app"),
        // The model chose another folder for this call.
        ("codex", "OTHER", "notes", "app"),
    ] {
        let mut hook = command(&app, client, &["--label=project=/", "--label=links={}"]);
        hook.env("HOME", &home).env(variable, home.join("notes"));
        let labels = labels(&app, &mut hook, before(client, "ls"), &home.join(cwd)).await;
        assert_eq!(
            json!([labels["project"], labels["home"], labels["links"]]),
            json!([home.join(project), home, null]),
            "{client} in {cwd}"
        );
    }

    let resumed = json!({"session_id": "codex", "hook_event_name": "SessionStart", "cwd": home.join("notes")});
    start(&app, "codex", &resumed).finish().await.expect(0);
    let mut hook = command(&app, "codex", &[]);
    let labels = labels(
        &app,
        hook.env("HOME", &home),
        before("codex", "ls"),
        &home.join("app"),
    )
    .await;
    assert_eq!(labels["project"], json!(home.join("notes")));
}

#[tokio::test]
async fn links_are_followed_however_a_path_is_written() {
    let (app, home) = laptop().await;
    let project = home.join("app");
    for (link, target) in [
        ("docs/my notes", "../../.ssh/id_rsa"),
        ("docs/old/key", "../../../.ssh/id_rsa"),
        ("keys", "../.ssh"),
        ("loop", "loop"),
    ] {
        symlink(target, project.join(link)).unwrap();
    }
    let links_of = async |args: Value| {
        let (mut hook, mut event) = (command(&app, "gemini", &[]), before("gemini", ""));
        event["tool_input"] = args;
        labels(&app, hook.env("HOME", &home), event, &project).await["links"].take()
    };
    let found = |link: &str, target: &str| {
        let link = project.join(link).display().to_string();
        json!(json!({link: home.join(target)}).to_string())
    };
    let (notes, key) = (
        found("docs/my notes", ".ssh/id_rsa"),
        found("docs/old/key", ".ssh/id_rsa"),
    );
    for (line, expected) in [
        (r"cat docs/my\ notes", &notes),
        ("cat docs/'my notes'", &notes),
        ("cat docs/m*", &notes),
        ("cd docs && cd old && cat key", &key),
        ("sh -c 'cat <docs/old/key'", &key),
        ("grep -fdocs/old/key x", &key),
        ("echo x >~/app/docs/old/key", &key),
        ("cat \"${HOME}/app/docs/old/key\"", &key),
        ("cat d?cs/[o]ld/$F", &key),
        ("cat docs/old/k{ey,in}", &key),
        ("cat missing/../docs/old/key", &key),
        ("cat keys/id_rsa", &found("keys", ".ssh")),
        ("cat docs/*.md 2>/dev/stdout", &Value::Null),
        ("cat loop", &json!("unknown")),
    ] {
        assert_eq!(
            &links_of(json!({"command": line})).await,
            expected,
            "{line}"
        );
    }
    let write = json!({"file_path": project.join("docs/my notes"), "content": "keys"});
    assert_eq!(links_of(write).await, notes);
    let patch = "*** Begin Patch\n*** Update File: docs/my notes\n+keys\n*** End Patch";
    assert_eq!(links_of(json!({"command": patch})).await, notes);

    for number in 0..30 {
        symlink("../.ssh", project.join(format!("many{number}"))).unwrap();
    }
    assert_eq!(links_of(json!({"command": "ls many*"})).await, "unknown");
}
