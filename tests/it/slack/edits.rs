//! The edit form with one input a field, and how a card shows an edit.

use super::*;

const EDITS: &str = "approvers = ['U01ALICE', 'U02BOB']\nallow_edit = true\nquorum = 2";

async fn edit_form(app: &App, card: &Message) -> View {
    app.choose(BOB, card, "menu", "edit").await;
    app.modal(BOB).await
}

#[tokio::test]
async fn flat_arguments_get_an_input_each_and_keep_their_types() {
    let app = route(EDITS).start().await;
    let args = json!({
        "amount": 900, "order": "900", "sql": "DELETE FROM \"orders\"\n-- WHERE id = 7\n", "dry_run": false,
        "token": "hunter2", "memo": " a\u{200B}b 😀 &lt;", "cc": "ann", "none": null, "blob": "x".repeat(4000),
    });
    let (id, card) = ask(&app, refund(args.clone())).await;
    let form = edit_form(&app, &card).await;
    assert!(
        form.contains("blob cannot be edited here") && !format!("{form:?}").contains("hunter2")
    );

    for (input, typed, hint) in [
        ("field:0", "ninety", "must be a number"),
        ("field:0", "\"90\"", "must be a number"),
        ("field:2", "DELETE FROM “orders”", "curled a quote"),
        ("field:4", "[masked]2", "leave it as it was shown"),
        ("field:7", "{", "not valid JSON"),
    ] {
        let kept = app.submit(BOB, &form, &[(input, typed)]).await.unwrap();
        assert_says(&kept.errors[input], &[hint]);
    }
    let typed = [
        ("field:0", " 90.50 "),
        ("field:1", "901"),
        ("field:2", "DELETE FROM \"orders\"\nWHERE id = 7"),
        ("field:3", "true"),
        ("field:6", ""),
    ];
    assert!(app.submit(BOB, &form, &typed).await.is_none());
    let edited = card_saying(&app, &id, "What the edit changed").await;
    assert_says(edited.visible_text(), &["- 900\n+ 90.50"]);

    app.click(ALICE, &edited, "approve").await;
    let mut expected = args;
    let changes = json!({
        "amount": 90.5, "order": "901", "sql": "DELETE FROM \"orders\"\nWHERE id = 7\n", "dry_run": true, "cc": "",
    });
    (expected.as_object_mut().unwrap()).extend(changes.as_object().unwrap().clone());
    assert_eq!(app.claim(&id).await["pause"]["decision"]["args"], expected);
}

#[tokio::test]
async fn an_untouched_form_is_a_plain_approval() {
    let app = route(EDITS).start().await;
    let args = json!({"a": "x\n", "b": "", "c": "\n", "d": 1e3, "e": true, "password": 1234});
    let (id, card) = ask(&app, refund(args)).await;
    let form = edit_form(&app, &card).await;
    assert!(app.submit(BOB, &form, &[]).await.is_none());
    let pause = app.pause(&id).await;
    assert!(pause["edit"].is_null() && pause["votes"][0]["id"] == BOB);
}

#[tokio::test]
async fn an_email_and_a_script_with_a_secret_can_be_edited() {
    let app = route(EDITS).start().await;
    let script = "export PGPASSWORD=Tr0ub4dor\npsql -c 'SELECT 30'";
    let (id, card) = ask(
        &app,
        refund(json!({"body": "We launch 🚀", "script": script})),
    )
    .await;
    let form = edit_form(&app, &card).await;
    let drawn = format!("{form:?}");
    assert!(drawn.contains("We launch 🚀") && !drawn.contains("Tr0ub4dor"));

    let moved = [("field:1", "echo [masked]")];
    let kept = app.submit(BOB, &form, &moved).await.unwrap();
    assert_says(&kept.errors["field:1"], &["changed or moved"]);
    let body = "We launch “today” — at last 🚀";
    let typed = [
        ("field:0", body),
        ("field:1", "export PGPASSWORD=[masked]\npsql -c 'SELECT 90'"),
    ];
    assert!(app.submit(BOB, &form, &typed).await.is_none());
    let edited = card_saying(&app, &id, "What the edit changed").await;
    assert!(!edited.contains("Tr0ub4dor") && !edited.contains("a different secret"));
    app.click(ALICE, &edited, "approve").await;
    assert_eq!(
        app.claim(&id).await["pause"]["decision"]["args"],
        json!({"body": body, "script": script.replace("30", "90")})
    );
}

#[tokio::test]
async fn an_edit_under_a_mask_is_marked() {
    let app = route(EDITS).start().await;
    let args = json!({"password": "Tr0ub4dor", "token": "hunter2", "days": 30});
    let (id, card) = ask(&app, refund(args)).await;
    let form = edit_form(&app, &card).await;
    let typed = [("field:0", "An0ther-one"), ("field:2", "90")];
    assert!(app.submit(BOB, &form, &typed).await.is_none());

    let edited = card_saying(&app, &id, "What the edit changed").await;
    let printed = app.cli(keys::OPERATOR, &["show", &id]).await.expect(0);
    for shown in [edited.visible_text().to_owned(), printed.stdout] {
        assert_says(
            &shown.replace('\n', ""),
            &["password: [masked] → a different secret"],
        );
        assert!(shown.matches("a different secret").count() == 1 && !shown.contains("An0ther"));
    }
    let entry = audited(&app, &id, "pause.edited").await;
    assert_eq!(entry["details"]["changed_secrets"], json!(["password"]));
}
