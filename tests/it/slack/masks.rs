//! Masks that last, and an approver's private look under them.

use super::*;

const SECRET: &str = "Tr0ub4dor";

/// All that anyone but the owner can read of a pause.
async fn public_record(app: &App, id: &str) -> String {
    let view = app.auditor().get(&format!("/v1/pauses/{id}")).await;
    let (audit, cards) = (app.audit(id).await, app.slack.cards(id));
    format!("{} {} {cards:?} {}", view.text(), json!(audit), app.log())
}

#[tokio::test]
async fn an_edit_that_takes_a_secrets_name_away_does_not_publish_it() {
    let app = route("approvers = ['U01ALICE']\nallow_edit = true");
    let app = app.start().await;
    let mut request = refund(json!({"argv": ["tool", "--password", SECRET]}));
    request["summary"] = json!(format!("Log in with {SECRET}"));
    let (id, _) = ask(&app, request).await;

    let edit = json!({"revision": 1, "args": {"argv": ["tool", "-p", "[masked]"]}, "note": SECRET});
    let path = format!("/v1/pauses/{id}/approve");
    let shown = app.operator().post(&path, edit.clone()).await.expect(200);
    assert_eq!(shown["decision"]["args"], edit["args"]);
    let claim = app.claim(&id).await;
    assert_eq!(claim["pause"]["decision"]["args"]["argv"][2], SECRET);
    let report = json!({"outcome": "failed", "message": format!("tool -p {SECRET} failed")});
    app.use_claim(&claim, "ack", report).await.expect(200);

    let card = app.closed_card(&id).await;
    let reply = app.slack.wait_reply(&card, |it| it.contains("tool -p"));
    assert!(!reply.await.unwrap().contains(SECRET));
    audited(&app, &id, "handback.done").await;
    let record = public_record(&app, &id).await;
    assert!(!record.contains(SECRET), "{record}");
}

#[tokio::test]
async fn a_reload_does_not_unmask_a_pending_pause() {
    let setup = App::setup().toml("masking.fields = ['pin']");
    let mut app = setup.start().await;
    let mut request = refund(json!({"pin": SECRET}));
    request["detail"] = json!("pin=4471x9");
    let (id, card) = ask(&app, request).await;
    app.reload(|setup| setup.without("masking")).await;

    app.click(ALICE, &card, "approve").await;
    app.closed_card(&id).await;
    audited(&app, &id, "pause.approved").await;
    let record = public_record(&app, &id).await;
    assert!(!record.contains(SECRET) && !record.contains("4471x9"));
}

#[tokio::test]
async fn an_approver_sees_masked_values_privately_and_that_is_audited() {
    let app = route("approvers = ['U01ALICE']\nallow_reveal = true");
    let app = app.start().await;
    let (_, plain) = ask(&app, refund(json!({"amount": 9}))).await;
    assert!(!plain.blocks.action_ids().contains(&"reveal"));
    let command = format!("mysql -p{SECRET} ledger");
    let (id, card) = ask(&app, refund(json!({"command": command}))).await;

    app.click(MALLORY, &card, "reveal").await;
    told(&app, MALLORY, &["only for the request's approvers"]).await;
    assert!(app.slack.modal(MALLORY).is_none());
    let path = format!("/v1/pauses/{id}/reveal");
    for outsider in [app.auditor(), app.unbound_operator(), app.agent()] {
        (outsider.post(&path, json!({})).await).problem(403, "not_allowed");
    }
    app.other_agent().post(&path, json!({})).await.expect(404);

    app.click(ALICE, &card, "reveal").await;
    let modal = app.modal(ALICE).await;
    assert!(modal.contains("args.command") && modal.contains(SECRET));
    let entry = audited(&app, &id, "pause.revealed").await;
    assert_eq!(entry["actor"]["id"], ALICE);
    assert_eq!(entry["details"]["fields"], json!(["args.command"]));
    let printed = app.cli(keys::OPERATOR, &["reveal", &id]).await.expect(0);
    assert_eq!(printed.stdout, format!("args.command: {SECRET}\n"));
    assert!(!public_record(&app, &id).await.contains(SECRET));

    app.click(ALICE, &card, "deny").await;
    app.wait_status(&id, "denied").await;
    (app.operator().post(&path, json!({})).await).problem(409, "not_pending");
}

#[tokio::test]
async fn nothing_is_revealed_without_allow_reveal() {
    let app = App::start().await;
    let (id, card) = ask(&app, refund(json!({"password": SECRET}))).await;
    assert!(!card.blocks.action_ids().contains(&"reveal"));
    let path = format!("/v1/pauses/{id}/reveal");
    (app.operator().post(&path, json!({})).await).problem(403, "not_allowed");
    let refused = audited(&app, &id, "decision.refused").await;
    assert_eq!(refused["details"]["verb"], "reveal");
}

#[tokio::test]
async fn a_secret_that_is_known_anywhere_in_a_pause_is_hidden_everywhere_in_it() {
    let app = App::start().await;
    let manifest = json!({"kind": "Secret", "stringData": {"URL": "pg://db/Zx81qLm0"}});
    // The second is large, so its masks are found once and then read from its record.
    for padding in [String::new(), "word ".repeat(4000)] {
        let welcome = format!("Log in with {SECRET}, or with An0ther-one");
        let args =
            json!({"password": SECRET, "welcome": welcome, "manifest": manifest, "more": padding});
        let mut request = refund(args);
        request["summary"] = json!("Connect to pg://db/Zx81qLm0");
        request["detail"] = json!("Your new password is: An0ther-one");
        request["step"] = json!(format!("send-{SECRET}"));
        let (id, card) = ask(&app, request).await;
        assert!(card.contains("Log in with [masked], or with [masked]"));

        let note = json!({"note": format!("{SECRET} is too weak")});
        let path = format!("/v1/pauses/{id}/deny");
        app.operator().post(&path, note).await.expect(200);
        app.closed_card(&id).await;
        audited(&app, &id, "pause.denied").await;
        let printed = app.cli(keys::OPERATOR, &["show", &id]).await.expect(0);
        let record = public_record(&app, &id).await + &printed.stdout;
        for secret in [SECRET, "An0ther", "Zx81qLm0"] {
            assert!(!record.contains(secret), "{secret} in {record}");
        }
    }
}

#[tokio::test]
async fn a_refused_request_leaves_no_secret_in_the_audit_log() {
    let never = "[[routes]]\nname = 'never'\nwhen = 'false'\nauto = 'deny'";
    let app = App::setup().routes(never).start().await;
    let mut request = refund(json!({"password": SECRET}));
    request["summary"] = json!(format!("Log in with {SECRET}"));
    request["run_id"] = json!("r");
    (app.agent().post("/v1/pauses", request).await).problem(422, "no_route");
    let entries = json!(app.auditor().list("/v1/audit").await).to_string();
    assert!(entries.contains("Log in with [masked]") && !entries.contains(SECRET));
}
