//! The format of the service's log, on a terminal and off it.

use super::*;

const HOSTILE: &str = "r\x1b[2J\u{202E}\nINFO pause.approved actor=U01ALICE";

/// Starts one more replica, with all its output on a terminal, and gives the line that it logs for a
/// request with a hostile run id. `before` and `after` go around the command.
async fn line_for_a_request(app: &App, before: &str, after: &str) -> String {
    let config = std::fs::read_to_string(app.config_path(0)).unwrap();
    let mut config: toml::Table = config.parse().unwrap();
    config.insert("listen".into(), "127.0.0.1:0".into());
    std::fs::write(app.dir().join("another.toml"), config.to_string()).unwrap();
    // The service takes a hang-up for a reload, so the shell has to stop it.
    let shell_line = format!(
        r#"trap 'kill $!; wait $!' EXIT; {before} "$0" serve -c another.toml {after} & read -r"#
    );
    let mut terminal = Terminal::run(app, keys::AGENT, &shell_line);
    let listening = terminal.screen.wait_stdout("listening").await;
    let address = regex::Regex::new(r"127\.0\.0\.1:\d+").unwrap();
    let url = format!("http://{}", address.find(&listening).unwrap().as_str());
    let replica = Client::new(vec![url]).bearer(&keys::token(keys::AGENT));
    eventually("the replica to be ready", async || {
        (replica.get("/readyz").await.status == 200).then_some(())
    })
    .await;
    let request = json!({"run_id": HOSTILE, "summary": "Drop it"});
    replica.post("/v1/pauses", request).await.expect(201);
    let line = terminal.screen.wait_stdout("pause.requested").await;
    terminal.press("\n");
    let screen = terminal.screen.finish().await.stdout;
    assert!(!screen.contains("\x1b[2J") && !screen.contains('\u{202E}'));
    line
}

#[tokio::test]
async fn a_terminal_gets_text_and_a_pipe_gets_json_unless_told_otherwise() {
    let app = App::start().await;
    let pipe = "2> >(cat)";
    for (before, after) in [("", ""), ("PAUSEGATE_LOG_FORMAT=text", pipe)] {
        let line = line_for_a_request(&app, before, after).await;
        assert_has(&line, " INFO  pause.requested pause_id=");
        let run_id = r#" run_id="r[U+001B][2J[U+202E]\\nINFO pause.approved actor=U01ALICE" "#;
        assert_has(&line, run_id);
    }
    for after in [pipe, "--log-format json"] {
        let line: Value = line_for_a_request(&app, "", after).await.parse().unwrap();
        assert_eq!(line["level"], "INFO");
        assert_eq!(line["message"], "pause.requested");
        let run_id = r"r[U+001B][2J[U+202E]\nINFO pause.approved actor=U01ALICE";
        assert_eq!(line["run_id"], run_id);
    }
}
