//! Nobody approves what they were not shown, and no wrapped line misleads.

use pausegate_sandbox::slack::Surface;

use super::*;

const GRANTS: &str =
    "approvers = ['U01ALICE', 'U02BOB']\nallow_edit = true\ngrant = { max = '1h' }";

fn lines(count: usize) -> Vec<String> {
    let line = |n| {
        format!("psql \"$DATABASE_URL\" -c \"UPDATE accounts SET plan = 'pro' WHERE id = {n};\"")
    };
    (1..=count).map(line).collect()
}

fn script(count: usize) -> Value {
    refund(json!({"script": lines(count).join("\n")}))
}

fn has_all(text: &str, count: usize) -> bool {
    lines(count).iter().all(|line| text.contains(line))
}

/// Presses a button, which must open the whole script and decide nothing.
async fn opens<'a>(
    app: &App,
    id: &str,
    on: impl Into<Surface<'a>>,
    button: &str,
    count: usize,
) -> View {
    app.slack.person(ALICE).close_modal();
    app.click(ALICE, on, button).await;
    assert_pending(app, id).await;
    let view = app.modal(ALICE).await;
    assert!(has_all(view.blocks.text(), count) && !view.contains("✂️"));
    view
}

/// The card with this `block_id` on its buttons.
fn with_block_id(card: &Message, block_id: &str) -> Message {
    let mut blocks = card.blocks.json().to_vec();
    let row = blocks.iter_mut().find(|block| block["type"] == "actions");
    row.unwrap()["block_id"] = json!(block_id);
    Message {
        blocks: blocks.into(),
        ..card.clone()
    }
}

#[tokio::test]
async fn sixty_lines_are_shown_whole_and_approved_with_one_tap() {
    let app = App::start().await;
    let (id, card) = ask(&app, script(60)).await;
    assert!(has_all(card.visible_text(), 60) && !card.contains("✂️"));
    app.click(ALICE, &card, "approve").await;
    assert_eq!(app.pause(&id).await["status"], "approved");

    let old = lines(58).join("\n");
    let new = old
        .replace("id = 30;", "true;")
        .replace("id = 2;", "false;");
    let (id, card) = ask(&app, refund(json!({"old_string": old, "new_string": new}))).await;
    assert!(!card.contains("✂️") && !card.contains("unchanged"));
    let rows = card
        .visible_text()
        .lines()
        .skip_while(|row| !row.contains("psql"));
    let (mut joined, mut sign) = (String::new(), ' ');
    for row in rows.take_while(|row| !row.starts_with("Agent")) {
        assert!(row.chars().count() <= 38, "{row:?} would wrap");
        match row.split_once('┆') {
            Some((lead, rest)) => {
                assert_eq!(lead, sign.to_string());
                joined += rest;
            }
            None => {
                sign = row.chars().next().unwrap();
                joined += &format!("\n{row}");
            }
        }
    }
    assert!(has_all(&joined, 58) && joined.contains(&format!("\n- {}\n+ ", lines(30)[29])));
    app.click(ALICE, &card, "approve").await;
    assert_eq!(app.pause(&id).await["status"], "approved");
}

#[tokio::test]
async fn on_a_cut_card_every_way_to_approve_opens_the_whole_and_deny_is_one_tap() {
    let app = route(&format!("{GRANTS}\nnotify = 'dm'")).start().await;
    let mut request = script(400);
    request["action"]["args"]["dry_run"] = json!(false);
    let id = app.create(request).await;
    let card = app
        .slack
        .wait_card(&id, |it| it.channel == APPROVALS)
        .await
        .unwrap();
    assert!(card.contains("[cut: ") && !card.contains("id = 200;"));

    opens(
        &app,
        &id,
        &direct(&app, ALICE, Message::is_open).await,
        "approve",
        400,
    )
    .await;
    let shown = app.slash(ALICE, &format!("/pausegate show {id}")).await;
    opens(&app, &id, &shown, "approve", 400).await;
    opens(&app, &id, &card, "grant", 400).await;
    // The service does not take a card's word for more than a card can hold.
    opens(
        &app,
        &id,
        &with_block_id(&card, &format!("{id}:0:1:whole")),
        "approve",
        400,
    )
    .await;
    app.slack.person(ALICE).close_modal();
    app.choose(ALICE, &card, "menu", "edit").await;
    assert!(has_all(app.modal(ALICE).await.blocks.text(), 400));

    let view = opens(&app, &id, &card, "approve", 400).await;
    assert!(app.submit(ALICE, &view, &[]).await.is_none());
    let approved = audited(&app, &id, "pause.approved").await;
    assert!(approved["details"]["left_out"].is_null());

    let (id, card) = ask(&app, script(400)).await;
    app.click(ALICE, &card, "deny").await;
    assert_eq!(app.pause(&id).await["status"], "denied");
}

#[tokio::test]
async fn a_list_an_old_card_and_an_old_form_do_not_approve_what_they_cut() {
    let app = App::start().await;
    let (id, card) = ask(&app, script(30)).await;
    opens(
        &app,
        &id,
        &app.slash(ALICE, "/pausegate pending").await,
        "approve",
        30,
    )
    .await;
    app.slack.person(ALICE).open_home().await.unwrap();
    let home = app.slack.wait_home(ALICE, |_| true).await.unwrap();
    opens(&app, &id, &home, "approve", 30).await;

    let old_card = with_block_id(&card, &format!("{id}:0:1"));
    let mut old_form = opens(&app, &id, &old_card, "approve", 30).await;
    let intent = json!({"control": "approve", "shown": {"pause": id, "tier": 0, "revision": 1}, "place": "home"});
    old_form.fields["private_metadata"] = json!(intent.to_string());
    let notice = app.submit(ALICE, &old_form, &[]).await.unwrap();
    assert!(notice.contains("Press Approve again"));
    assert_pending(&app, &id).await;
}

#[tokio::test]
async fn the_card_of_last_resort_opens_the_whole_too() {
    let mut app = App::start().await;
    app.allow_malformed_slack_calls();
    let refused = ["rich_text", "context", "overflow"].map(String::from);
    app.slack.configure(|it| it.refused_blocks = refused.into());
    let (id, card) = ask(&app, script(30)).await;
    opens(&app, &id, &card, "details", 30).await;
    let view = opens(&app, &id, &card, "approve", 30).await;
    app.submit(ALICE, &view, &[]).await;
    app.wait_status(&id, "approved").await;
}

#[tokio::test]
async fn what_even_the_view_cannot_hold_is_counted_there_and_in_the_audit_log() {
    let app = route(GRANTS).toml("limits.args = 500000").start().await;
    let (id, card) = ask(&app, refund(json!({"text": "é ".repeat(150_000)}))).await;
    app.click(ALICE, &card, "grant").await;
    assert!(app.modal(ALICE).await.contains("cannot be given a grant"));
    app.slack.person(ALICE).close_modal();

    app.click(ALICE, &card, "approve").await;
    let view = app.modal(ALICE).await;
    app.submit(ALICE, &view, &[]).await;
    let left_out = audited(&app, &id, "pause.approved").await["details"]["left_out"].take();
    assert!(view.contains(&format!("{left_out} characters are left out")));
    let shown = 2 * view.blocks.text().matches('é').count() as u64;
    assert!(shown > 100_000 && (shown + left_out.as_u64().unwrap()).abs_diff(300_000) < 5);
    let auditor = crate::console::browser::Browser::of(&app, keys::AUDITOR).await;
    let page = auditor.get(&format!("/console/pauses/{id}")).await;
    assert!(page.section("evidence").contains("Left out: "));
}

#[tokio::test]
async fn lines_that_wrap_have_their_true_numbers_whatever_the_field_is_called() {
    let app = App::start().await;
    let sql = "DELETE FROM orders -- only the one that is stale WHERE id = 7\n\n\n\n\n\n[2 blank lines]\n;";
    for name in ["sql_text", "body", "message"] {
        let (_, card) = ask(&app, refund(json!({name: sql}))).await;
        let rows = "id = 7\n │[5 blank lines]\n7│[2 blank lines]\n8│;";
        assert_says(card.visible_text(), &["1│DELETE", rows]);
    }
    let (_, card) = ask(
        &app,
        refund(json!({"sql": format!("-- {}\n;", "語".repeat(20))})),
    )
    .await;
    assert!(card.contains("2│;"));
}
