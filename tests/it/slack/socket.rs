//! What is particular to Socket Mode. The click tests run over it too.

use super::*;

async fn reconnected(app: &App, opened_before: usize) {
    let is_back = || {
        (app.slack.sockets_opened() > opened_before && !app.slack.sockets().is_empty())
            .then_some(())
    };
    app.slack
        .wait_for("a new connection", is_back)
        .await
        .unwrap();
}

#[tokio::test]
async fn it_comes_back_however_the_connection_ends() {
    let app = App::setup().transport(Transport::Socket).start().await;
    component(&app, "slack_socket", true, "connected").await;
    for reason in [Some("refresh_requested"), None] {
        let opened = app.slack.sockets_opened();
        match reason {
            Some(reason) => app.slack.disconnect_sockets(reason),
            None => app.slack.cut_sockets(),
        }
        reconnected(&app, opened).await;
        for noise in ["not json", "[]", r#"{"envelope_id":"x","type":"new_kind"}"#] {
            app.slack.send_frame(noise);
        }
        let (id, card) = ask(&app, json!({})).await;
        app.click(ALICE, &card, "approve").await;
        app.wait_status(&id, "approved").await;
    }
    assert!(!app.log().contains("ticket"));
}

#[tokio::test]
async fn a_connection_that_falls_silent_is_given_up() {
    let setup = App::setup().transport(Transport::Socket);
    let app = setup.toml("slack.timeout = 1").start().await;
    let opened = app.slack.sockets_opened();
    app.slack.inject(Fault::hold("apps.connections.open"));
    app.slack.silence_sockets();
    component(&app, "slack_socket", false, "").await;
    app.slack.clear_faults();
    reconnected(&app, opened).await;
}

#[tokio::test]
async fn after_a_warning_the_old_connection_serves_until_the_new_one_does() {
    let app = App::setup().transport(Transport::Socket).start().await;
    let (id, card) = ask(&app, json!({})).await;
    let opened = app.slack.sockets_opened();
    app.slack.inject(Fault::hold("apps.connections.open"));
    app.slack.disconnect_sockets("warning");
    app.slack
        .wait_calls("apps.connections.open", opened + 1)
        .await
        .unwrap();
    app.click(ALICE, &card, "approve").await;
    app.wait_status(&id, "approved").await;
    app.slack.clear_faults();
    reconnected(&app, opened).await;
}

#[tokio::test]
async fn a_slow_envelope_holds_up_no_other() {
    let setup = route("approvers = ['U03CAROL', 'S03FINANCE']");
    let app = setup.transport(Transport::Socket).start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.slack.inject(Fault::hold("usergroups.users.list"));
    let (bob, shown) = (app.slack.person(BOB), card.clone());
    let slow = tokio::spawn(async move { bob.click(&shown, "deny").await });
    app.slack
        .wait_calls("usergroups.users.list", 1)
        .await
        .unwrap();
    // Help needs neither Redis nor a lookup.
    app.slash(CAROL, "/pausegate help").await;
    assert!(!slow.is_finished());
    slow.await.unwrap().unwrap();
    assert_pending(&app, &id).await;
}

#[tokio::test]
async fn a_bad_app_token_is_reported_with_its_mend() {
    let app = App::setup().transport(Transport::Socket).start().await;
    app.slack.configure(|it| it.app_token_revoked = true);
    app.slack.cut_sockets();
    component(&app, "slack_socket", false, "slack.app_token").await;
    app.wait_log("invalid_auth").await;
    app.slack.configure(|it| it.app_token_revoked = false);
    component(&app, "slack_socket", true, "connected").await;
}
