use super::*;

async fn thread_message(app: &App, card: &Message, text: &str) -> Message {
    let find = || {
        app.slack
            .replies(card)
            .into_iter()
            .find(|reply| reply.contains(text))
    };
    app.slack.wait_for(text, find).await.unwrap()
}

#[tokio::test]
async fn an_approver_reads_the_scope_gives_a_grant_and_revokes_it() {
    let app = start(&[PEOPLE, GRANT]).await;
    let id = app.create(delete("r", "<!channel>")).await;
    let card = app.card(&id).await;
    assert!(card.contains("Approve, and allow the same for 15 minutes"));
    app.click(CAROL, &card, "grant").await;
    assert!(app.slack.modal(CAROL).is_none());

    app.click(ALICE, &card, "grant").await;
    let form = app.modal(ALICE).await;
    let scope = r#"Up to 50 later requests from the agent etl-agent in the run "r" will be approved with nobody asked, on the route default, if the tool is "db.delete" and the argument table is "<!channel>". The other arguments can be anything."#;
    assert!(form.contains(scope));
    assert_eq!(app.pause(&id).await["status"], "pending");
    assert!(
        app.submit(ALICE, &form, &[("length", "1 hour")])
            .await
            .is_none()
    );
    assert_eq!(
        app.wait_status(&id, "approved").await["votes"][0]["grant"],
        3600
    );
    assert!(
        app.closed_card(&id)
            .await
            .contains("Repeats of this action are allowed")
    );

    for _ in 0..3 {
        assert!(is_covered(&app, delete("r", "<!channel>")).await);
    }
    let message = thread_message(&app, &card, "Used 3 of 50 times").await;
    assert!(message.contains(scope));
    assert!(
        message
            .mentions()
            .iter()
            .all(|mention| mention.contains(ALICE))
    );
    assert_eq!(app.slack.replies(&card).len(), 1);

    app.click(CAROL, &message, "revoke").await;
    assert!(is_covered(&app, delete("r", "<!channel>")).await);
    app.click(BOB, &message, "revoke").await;
    assert!(!is_covered(&app, delete("r", "<!channel>")).await);
    assert!(!thread_message(&app, &card, "was revoked").await.is_open());
}

#[tokio::test]
async fn the_command_lists_the_grants_that_a_person_can_revoke() {
    let app = start(&[PEOPLE, GRANT]).await;
    let no_table = app.create(json!({"action": {"tool": "db.delete"}})).await;
    assert!(!app.card(&no_table).await.has_action("grant"));
    grant(&app, delete("r", "t")).await;
    assert!(
        app.slash(CAROL, "/pausegate grants")
            .await
            .contains("No grant")
    );
    let list = app.slash(BOB, "/pausegate grants").await;
    assert!(list.contains("1 grant in force"));
    app.click(BOB, &list, "revoke").await;
    assert!(!is_covered(&app, delete("r", "t")).await);
}

#[tokio::test]
async fn revoke_ends_a_twin_too_and_both_cards_say_so() {
    let app = start(&[PEOPLE, GRANT]).await;
    let mut ids = Vec::new();
    for table in ["t", "t", "other"] {
        ids.push(app.create(delete("r", table)).await);
    }
    for id in &ids {
        app.card(id).await;
        approve(app.operator(), id, Some("15m")).await.expect(200);
    }
    let message = thread_message(&app, &app.closed_card(&ids[0]).await, "allowed the same").await;
    app.click(BOB, &message, "revoke").await;
    assert!(app.ephemeral(BOB).await.contains("will need a person"));
    assert!(!is_covered(&app, delete("r", "t")).await);
    assert!(is_covered(&app, delete("r", "other")).await);
    for id in &ids[..2] {
        let ended = app
            .slack
            .wait_card(id, |it| it.contains("has ended, since it was revoked"));
        assert!(!ended.await.unwrap().contains("Repeats"));
    }
}

#[tokio::test]
async fn a_run_that_was_made_up_for_one_request_is_offered_no_grant() {
    let app = start(&[PEOPLE, "grant = { max = '1h' }"]).await;
    let _asking =
        Process::spawn(&mut app.cli_command(keys::AGENT, &["ask", "Alone", "--", "true"]));
    let card = app.slack.wait_message(|it| it.contains("Alone")).await;
    assert!(!card.unwrap().has_action("grant"));
    for (run, is_offered) in [
        ("db.delete-0123456789abcdef", false),
        ("mcp-0123456789ab", true),
    ] {
        let id = app.create(delete(run, "t")).await;
        assert_eq!(app.card(&id).await.has_action("grant"), is_offered);
    }
}

#[tokio::test]
async fn someone_who_has_voted_can_still_choose_the_grant() {
    let app = start(&[PEOPLE, GRANT, "quorum = 2"]).await;
    let id = app.create(delete("r", "t")).await;
    let card = app.card(&id).await;
    app.click(ALICE, &card, "approve").await;
    for person in [ALICE, BOB] {
        app.click(person, &card, "grant").await;
        app.submit(person, &app.modal(person).await, &[]).await;
    }
    assert!(
        app.ephemeral(ALICE)
            .await
            .contains("with your choice of a grant")
    );
    assert_eq!(
        app.pause(&id).await["grant"]["approvers"],
        json!([ALICE, BOB])
    );
    assert!(is_covered(&app, delete("r", "t")).await);
}
