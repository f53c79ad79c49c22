//! `--print-config`.

use super::*;

#[tokio::test]
async fn the_printed_command_gates_and_outlasts_the_hook() {
    let app = start_app().await;
    let home = tempfile::tempdir().unwrap();
    for (client, handler, timeout, switch) in [
        (
            "claude-code",
            "/hooks/PreToolUse/0/hooks/0",
            ("timeout", 630),
            Some("onFailure"),
        ),
        (
            "codex",
            "/hooks/PreToolUse/0/hooks/0",
            ("timeout", 630),
            Some("onFailure"),
        ),
        (
            "gemini",
            "/hooks/BeforeTool/0/hooks/0",
            ("timeout", 630_000),
            None,
        ),
        (
            "cursor",
            "/hooks/preToolUse/0",
            ("timeout", 630),
            Some("failClosed"),
        ),
        ("copilot", "/hooks/preToolUse/0", ("timeoutSec", 630), None),
    ] {
        let mut print = command(
            &app,
            client,
            &["--print-config", "--timeout", "10m", "--label", "team=a b"],
        );
        let text = Process::spawn(print.env("HOME", home.path()))
            .finish()
            .await
            .expect(0)
            .stdout;
        assert!(!text.contains(&keys::token(keys::AGENT)));
        let settings: Value = match client {
            "codex" => toml::from_str(&text).unwrap(),
            _ => serde_json::from_str(&text).unwrap(),
        };
        let handler = settings.pointer(handler).unwrap();
        assert_eq!(handler[timeout.0], timeout.1);
        assert!(switch.is_none_or(|name| !handler[name].is_null()));

        let line = handler["command"]
            .as_str()
            .or(handler["bash"].as_str())
            .unwrap();
        let run = async |line: &str| {
            let mut shell = Command::new("/bin/sh");
            shell
                .args(["-c", line])
                .env_clear()
                .env("TMPDIR", app.dir());
            shell.env("PAUSEGATE_TOKEN", keys::token(keys::AGENT));
            feed(&mut shell, before(client, "ls").to_string())
                .finish()
                .await
        };
        run(line).await.expect(0);
        let pause = &app
            .agent()
            .list(&format!("/v1/pauses?run_id={client}"))
            .await[0];
        assert_eq!(
            (&pause["timeout"], &pause["labels"]["team"]),
            (&json!(600), &json!("a b"))
        );
        run(&line.replace(PROGRAM, "/no/such/program"))
            .await
            .expect(2);
    }
    assert_eq!(home.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn managed_settings_pin_hooks_on_and_say_where_they_do_not_hold() {
    for (client, pinned, said) in [
        (
            "claude-code",
            r#""disableAllHooks": false"#,
            "managed-settings.json",
        ),
        (
            "codex",
            "[features]\nhooks = true",
            "/etc/codex/requirements.toml",
        ),
        ("gemini", r#""enabled": true"#, "no way to enforce"),
        ("cursor", "failClosed", "has not been tested"),
        ("copilot", "sessionEnd", "/etc/github-copilot/policy.d/"),
    ] {
        let mut print = pausegate(&["hook", "--client", client, "--print-config", "--managed"]);
        let output = Process::spawn(&mut print).finish().await.expect(0);
        assert!(output.stdout.contains(pinned), "{}", output.stdout);
        assert!(output.stderr.contains(said), "{}", output.stderr);
    }
}
