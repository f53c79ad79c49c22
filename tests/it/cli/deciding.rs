//! `approve`, `deny`, `escalate` and `redeliver`.

use super::*;

const BOBS_KEY: &str = "bob-ops";

/// A gate that needs Alice and Bob, and that they may edit.
async fn shared_gate() -> (App, String) {
    let routes = r#"
        [[routes]]
        name = "two"
        channel = "C0APPROVALS"
        approvers = ["U01ALICE", "U02BOB"]
        quorum = 2
        allow_edit = true
        escalation = [{ approvers = ["U03CAROL"], quorum = 1 }]
    "#;
    let setup = App::setup().routes(routes);
    let app = setup.key(BOBS_KEY, "operator", Some(BOB)).start().await;
    let action = json!({"tool": "db.delete", "args": {"table": "drafts"}});
    let id = app
        .create(json!({"action": action, "editable": true}))
        .await;
    (app, id)
}

async fn bob_edits(app: &App, id: &str) {
    let args = ["approve", id, "--args", r#"{"table": "invoices"}"#];
    assert_has(
        &app.cli(BOBS_KEY, &args).await.expect(0).stdout,
        "1 of 2 approvals",
    );
}

#[tokio::test]
async fn a_script_must_name_any_revision_after_the_first() {
    let (app, id) = shared_gate().await;
    bob_edits(&app, &id).await;
    let blind = app.cli(keys::OPERATOR, &["approve", &id]).await.expect(1);
    assert_has(&blind.stderr, "--revision");
    assert_eq!(app.pause(&id).await["status"], "pending");

    let shown = operate(&app, &["show", &id]).await;
    assert_has(&shown, "Revision   2");
    assert_has(&shown, "Arguments  table: \"invoices\"");
    assert_has(&shown, "│ - drafts");
    let pause = operate_json(&app, &["approve", &id, "--revision=2", "--note=fine"]).await;
    assert_eq!(pause["status"], "approved");
    assert_eq!(pause["decision"]["note"], "fine");
}

#[tokio::test]
async fn a_terminal_approves_only_what_it_showed_and_only_on_yes() {
    let (app, id) = shared_gate().await;
    let line = format!(r#""$0" approve {id}"#);
    let mut terminal = Terminal::run(&app, keys::OPERATOR, &line);
    terminal.screen.wait_stdout("drafts").await;
    bob_edits(&app, &id).await;
    terminal.press("y\n");
    assert_has(
        &terminal.screen.finish().await.expect(1).stdout,
        "stale_revision",
    );

    for (answer, code, status) in [
        ("\n", 1, "pending"),
        ("\x04", 1, "pending"),
        ("y\n", 0, "approved"),
    ] {
        let mut terminal = Terminal::run(&app, keys::OPERATOR, &line);
        terminal.screen.wait_stdout("invoices").await;
        terminal.press(answer);
        assert_has(
            &terminal.screen.finish().await.expect(code).stdout,
            "Approve revision 2?",
        );
        assert_eq!(app.pause(&id).await["status"], status);
    }
}

#[tokio::test]
async fn escalating_passes_the_decision_on() {
    let (app, id) = shared_gate().await;
    assert_has(
        &operate(&app, &["escalate", &id]).await,
        "escalated to tier 2",
    );
    let late = app.cli(keys::OPERATOR, &["deny", &id]).await.expect(1);
    assert_has(&late.stderr, "not_allowed");
}

#[tokio::test]
async fn a_failed_hand_back_can_be_found_and_offered_again() {
    let app = App::start().await;
    let id = app.create(json!({})).await;
    let said = operate(&app, &["deny", &id, "--note", "too wide"]).await;
    assert_has(&said, "denied by U01ALICE (key alice-ops): too wide");
    let claim = app.claim(&id).await;
    let release = format!("/v1/claims/{}/release", claim["token"].as_str().unwrap());
    let failure = json!({"retry": false, "error": "no checkpoint"});
    app.agent().post(&release, failure).await.expect(200);

    assert_has(&operate(&app, &["list", "--handback=failed"]).await, &id);
    assert_has(
        &operate(&app, &["show", &id]).await,
        "failed: no checkpoint",
    );
    operate(&app, &["redeliver", &id]).await;
    assert_eq!(app.claim(&id).await["attempt"], 2);
}
