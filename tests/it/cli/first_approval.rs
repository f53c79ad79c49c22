//! Follows docs/first-approval.md, with the stand-in as Slack and a Redis on a free port.

use std::{fs, path::Path};

use super::*;

const PAGE: &str = include_str!("../../../docs/first-approval.md");

/// Runs the page's one shell block that contains `words`, in the reader's folder.
fn follow(app: &App, words: &str) -> Process {
    let blocks = PAGE.split("```sh\n").skip(1);
    let blocks = blocks.filter_map(|rest| Some(rest.split_once("```")?.0));
    let found: Vec<_> = blocks.filter(|block| block.contains(words)).collect();
    assert_eq!(found.len(), 1, "{words}");
    let mut command = command_for(Path::new("bash"), &["-euc"]);
    // `exec` makes the program the process that is killed when the test ends.
    command.arg(format!(
        r#"pausegate() {{ exec "$0" "$@"; }}; {}"#,
        found[0]
    ));
    command.arg(PROGRAM).current_dir(app.dir().join("trial"));
    command.envs([("CHANNEL", APPROVALS), ("APPROVER", ALICE)]);
    Process::spawn(command.env("PAUSEGATE_URL", app.url(0)))
}

#[tokio::test]
async fn the_page_leads_to_an_approval_and_a_denial() {
    let app = App::setup().transport(Transport::Socket).prepare().await;
    let folder = app.dir().join("trial");
    fs::create_dir(&folder).unwrap();
    follow(&app, "pausegate init").finish().await.expect(0);

    let tokens = app.slack.credentials();
    let write = |name: &str, text: &str| fs::write(folder.join(name), text).unwrap();
    write("secrets/slack-bot-token", &tokens.bot_token);
    write("secrets/slack-app-token", &tokens.app_token(0));
    let slack = format!("[slack]\napi_url = '{}'", app.slack.api_url());
    let config = fs::read_to_string(folder.join("pausegate.toml"))
        .unwrap()
        .replace("127.0.0.1:8080", app.url(0).trim_start_matches("http://"))
        .replace("redis://127.0.0.1:6379", &app.redis().url())
        .replace("[slack]", &slack);
    write("pausegate.toml", &config);

    let report = follow(&app, "pausegate doctor").finish().await.expect(0);
    assert_has(&report.stdout, "All is well.");
    let service = follow(&app, "pausegate serve");
    service.wait_stderr("listening").await;
    app.wait_ready(true).await;
    eventually("the service to connect to Slack", async || {
        (app.slack.sockets().len() == 2).then_some(())
    })
    .await;

    for (button, code, printed) in [("approve", 0, "It was approved\n"), ("deny", 77, "")] {
        let mut ask = follow(&app, "pausegate ask");
        let id = id_after(&ask.wait_stderr("waiting for approval").await);
        app.click(ALICE, &app.card(&id).await, button).await;
        assert_eq!(ask.finish().await.expect(code).stdout, printed);
    }
    let log = follow(&app, "pausegate audit").finish().await.expect(0);
    assert_has(&log.stdout, "pause.approved");
    assert_has(&log.stdout, "pause.denied");
}
