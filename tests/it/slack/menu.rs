//! The card's menu and its modals: notes, the full arguments, and edits.

use super::*;

crate::over_both_transports!(
    a_note_goes_with_the_decision,
    require_note_makes_the_buttons_ask_for_one,
    an_edit_voids_votes_and_reaches_the_agent_with_its_secrets,
);

const EDITS: &str = "approvers = ['U01ALICE', 'U02BOB']\nallow_edit = true";

async fn open(app: &App, user: &str, card: &Message, item: &str) -> View {
    app.slack.person(user).close_modal();
    app.choose(user, card, "menu", item).await;
    app.modal(user).await
}

fn offered(modal: &View) -> String {
    let (_, input) = modal
        .blocks
        .controls()
        .find(|(id, _)| *id == "args")
        .unwrap();
    input["initial_value"].as_str().unwrap().to_owned()
}

async fn a_note_goes_with_the_decision(transport: Transport) {
    let app = App::setup().transport(transport).start().await;
    for (item, status) in [
        ("deny", "denied"),
        ("escalate", "escalated"),
        ("approve", "approved"),
    ] {
        let (id, card) = ask(&app, refund(json!({"amount": 9}))).await;
        let modal = open(&app, BOB, &card, item).await;
        assert!(modal.contains("amount: \n9"));
        assert_pending(&app, &id).await;
        assert!(
            app.submit(BOB, &modal, &[("note", "see ticket 12")])
                .await
                .is_none()
        );
        let pause = app.wait_status(&id, status).await;
        assert_eq!(pause["decision"]["note"], "see ticket 12");
        assert!(app.closed_card(&id).await.contains("see ticket 12"));
    }
}

async fn require_note_makes_the_buttons_ask_for_one(transport: Transport) {
    let setup = route("approvers = ['U01ALICE']\nrequire_note = true");
    let app = setup.transport(transport).start().await;
    let (id, card) = ask(&app, json!({})).await;
    app.click(MALLORY, &card, "approve").await;
    told(&app, MALLORY, &["Who can decide"]).await;
    assert!(app.slack.modal(MALLORY).is_none());

    app.click(ALICE, &card, "approve").await;
    let modal = app.modal(ALICE).await;
    let blank = app.submit(ALICE, &modal, &[("note", "  ")]).await.unwrap();
    assert_says(&blank.errors["note"], &["needs a note"]);
    assert_pending(&app, &id).await;
    app.submit(ALICE, &modal, &[("note", "checked")]).await;
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn the_full_arguments_are_for_approvers_only() {
    let app = App::start().await;
    let rows: Vec<_> = (0..900).map(|n| format!("row-{n}")).collect();
    let (id, card) = ask(&app, refund(json!({"rows": rows, "token": "hunter2"}))).await;
    assert!(card.contains("row-899") && !card.contains("row-450"));
    let full = open(&app, ALICE, &card, "details").await;
    assert!(rows.iter().all(|row| full.contains(&format!("\"{row}\""))));
    assert!(!full.contains("hunter2") && !full.contains("[cut"));

    app.choose(MALLORY, &card, "menu", "details").await;
    told(&app, MALLORY, &["only for its approvers"]).await;
    assert!(app.slack.modal(MALLORY).is_none());
    assert_eq!(
        audited(&app, &id, "decision.refused").await["actor"]["id"],
        MALLORY
    );
    // The route does not allow edits.
    assert!(
        app.slack
            .person(ALICE)
            .choose(&card, "menu", "edit")
            .await
            .is_err()
    );
}

async fn an_edit_voids_votes_and_reaches_the_agent_with_its_secrets(transport: Transport) {
    let setup = route(&format!("{EDITS}\nquorum = 2")).transport(transport);
    let app = setup.start().await;
    let memo = "a\u{200B}b 😀 &lt;";
    let (id, card) = ask(
        &app,
        refund(json!({"amount": 900, "token": "hunter2", "memo": [memo]})),
    )
    .await;
    app.click(ALICE, &card, "approve").await;
    let modal = open(&app, BOB, &card, "edit").await;
    let shown = offered(&modal);
    assert!(shown.contains(r"a\u200bb 😀 \u0026lt;") && !shown.contains("hunter2"));

    for (typed, hint) in [
        ("{“amount”: 5}".to_owned(), "curled a quote"),
        ("{\"a\": 1, \"a\": 2}".to_owned(), "twice"),
        (
            shown.replace("[masked]", "[masked]2"),
            "leave it as it was shown",
        ),
    ] {
        let kept = app.submit(BOB, &modal, &[("args", &typed)]).await.unwrap();
        assert_says(&kept.errors["args"], &[hint]);
    }
    let edited = shown.replace("900", "90");
    assert!(
        app.submit(BOB, &modal, &[("args", &edited)])
            .await
            .is_none()
    );
    let new_card = card_saying(&app, &id, "Edited by <@U02BOB>").await;
    let phrases = [
        "edited arguments",
        "- 900\n+ 90",
        "1 of 2 approvals: <@U02BOB>",
    ];
    assert_says(new_card.visible_text(), &phrases);

    app.click(ALICE, &card, "approve").await;
    told(&app, ALICE, &["<@U02BOB> edited the arguments"]).await;
    assert_pending(&app, &id).await;
    app.click(ALICE, &new_card, "approve").await;
    let args = &app.claim(&id).await["pause"]["decision"]["args"];
    assert_eq!(
        *args,
        json!({"amount": 90, "token": "hunter2", "memo": [memo]})
    );
}

#[tokio::test]
async fn a_modal_that_was_overtaken_decides_nothing() {
    let app = route(&format!("{EDITS}\nquorum = 2")).start().await;
    let (id, card) = ask(&app, refund(json!({"amount": 9}))).await;
    let alices = open(&app, ALICE, &card, "approve").await;
    let bobs = open(&app, BOB, &card, "edit").await;
    app.submit(BOB, &bobs, &[("field:0", "9000")]).await;
    let notice = app.submit(ALICE, &alices, &[]).await.unwrap();
    assert!(notice.contains("edited the arguments"));
    assert_pending(&app, &id).await;
}

#[tokio::test]
async fn arguments_that_do_not_fit_are_not_offered_for_editing() {
    let app = route(EDITS).start().await;
    let (id, card) = ask(&app, refund(json!({"sql": "x".repeat(3001)}))).await;
    let notice = open(&app, ALICE, &card, "edit").await;
    assert!(notice.contains("too long to edit") && notice.fields["submit"].is_null());
    assert_pending(&app, &id).await;

    app.slack
        .inject(Fault::error("views.open", "expired_trigger_id"));
    app.choose(BOB, &card, "menu", "deny").await;
    told(&app, BOB, &["could not be opened"]).await;
}
