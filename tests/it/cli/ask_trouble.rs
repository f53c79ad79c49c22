//! `ask` under signals and outages.

use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::{HeaderMap, Method, StatusCode, Uri};

use super::*;

#[tokio::test]
async fn a_signal_cancels_the_request() {
    let app = App::start().await;
    for (signal, code) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let (mut ask, id) = start_ask(&app, &["--", "touch", "ran"]).await;
        ask.signal(signal);
        ask.finish().await.expect(code);
        let pause = app.pause(&id).await;
        assert_eq!(pause["status"], "cancelled");
        assert_eq!(pause["handback"]["state"], "done");
    }
    assert!(!app.dir().join("ran").exists());
}

#[tokio::test]
async fn ctrl_c_also_stops_the_calling_script() {
    let app = App::start().await;
    let mut terminal = Terminal::run(&app, keys::AGENT, r#""$0" ask Go; touch next-line"#);
    let id = id_after(&terminal.screen.wait_stdout("waiting for approval").await);
    terminal.press("\x03");
    assert_ne!(terminal.screen.finish().await.code, Some(0));
    assert_eq!(app.pause(&id).await["status"], "cancelled");
    assert!(!app.dir().join("next-line").exists());
}

#[tokio::test]
async fn signals_are_passed_on_to_the_command() {
    let app = App::start().await;
    // Between its fork and its exec, the sleep has the trap too, and would swallow a TERM.
    let script = "trap 'kill -9 $!; exit 9' TERM; sleep 60 & echo started; wait";
    let (mut ask, id) = start_ask(&app, &["--", "sh", "-c", script]).await;
    operate(&app, &["approve", &id]).await;
    ask.wait_stdout("started").await;
    ask.signal(Signal::TERM);
    ask.finish().await.expect(9);
    assert_eq!(app.pause(&id).await["handback"]["message"], "exit code 9");
}

#[tokio::test]
async fn a_restart_is_ridden_out_while_waiting_and_while_reporting() {
    let mut app = App::start().await;
    let args = ["ask", "Go", "--", "sh", "-c", "echo started; cat"];
    let mut ask = Process::spawn(app.cli_command(keys::AGENT, &args).stdin(Stdio::piped()));
    let id = id_after(&ask.wait_stderr("waiting for approval").await);
    app.kill(0);
    ask.wait_stderr("trying again").await;
    app.restart(0).await;
    operate(&app, &["approve", &id]).await;
    ask.wait_stdout("started").await;

    app.kill(0);
    drop(ask.take_stdin());
    eventually("the second outage", async || {
        (ask.stderr().matches("trying again").count() == 2).then_some(())
    })
    .await;
    app.restart(0).await;
    assert_eq!(ask.finish().await.expect(0).stdout, "started\n");
    assert_eq!(app.pause(&id).await["handback"]["outcome"], "ran");
}

#[tokio::test]
async fn a_service_that_was_never_there_is_not_waited_for() {
    let app = App::setup().prepare().await;
    let stderr = app
        .cli(keys::AGENT, &["ask", "Go"])
        .await
        .expect(125)
        .stderr;
    assert_has(&stderr, &app.url(0));
    assert_has(&stderr, "PAUSEGATE_URL");
    assert!(!stderr.contains("trying again"), "{stderr}");
}

#[tokio::test]
async fn a_service_that_stays_away_past_the_deadline_is_given_up() {
    let mut app = App::start().await;
    let (mut ask, _) = start_ask(&app, &["--timeout=5s", "--", "touch", "ran"]).await;
    app.kill(0);
    assert_has(&ask.finish().await.expect(125).stderr, "gave up");
    assert!(!app.dir().join("ran").exists());
}

#[tokio::test]
async fn a_create_whose_answer_is_lost_makes_one_pause() {
    static LOSE: AtomicBool = AtomicBool::new(true);
    let app = App::start().await;
    let service = app.anonymous();
    let relay = async move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
        let request = service.request(method, &uri.to_string());
        let reply = Reply::to(request.headers(headers).body(body)).await;
        match reply.status == 201 && LOSE.swap(false, Ordering::Relaxed) {
            true => (StatusCode::BAD_GATEWAY, String::new()),
            false => (StatusCode::from_u16(reply.status).unwrap(), reply.text()),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let proxy = axum::Router::new().fallback(move |method, uri, headers, body| {
        let relay = relay.clone();
        async move { relay(method, uri, headers, body).await }
    });
    tokio::spawn(axum::serve(listener, proxy).into_future());

    let (ask, _) = start_ask(&app, &["--url", &url]).await;
    assert_has(&ask.stderr(), "502");
    assert_eq!(app.agent().list("/v1/pauses").await.len(), 1);
}

#[tokio::test]
async fn a_card_that_cannot_be_posted_is_reported() {
    let app = App::start().await;
    (app.slack).inject(Fault::error("chat.postMessage", "not_in_channel"));
    let (mut ask, id) = start_ask(&app, &[]).await;
    assert_has(&ask.wait_stderr("cannot be posted").await, "not_in_channel");
    operate(&app, &["approve", &id]).await;
    ask.finish().await.expect(0);
}
