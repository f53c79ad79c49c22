//! Escalation and reminders.

use super::*;

crate::over_both_transports!(escalate_hands_it_to_the_next_tier_once);

async fn escalate_hands_it_to_the_next_tier_once(transport: Transport) {
    let setup = route(
        "approvers = ['U01ALICE', 'U02BOB']\nquorum = 2\nescalation = [\
         { channel = 'C0LEADS', approvers = ['S04LEADS', 'dana@example.com'] },\
         { approvers = ['U02BOB'], quorum = 1 }]",
    );
    let app = setup.transport(transport).start().await;
    let (id, first) = ask(&app, json!({})).await;
    let deadline = app.pause(&id).await["expires_at"].take();
    app.click(ALICE, &first, "approve").await;
    app.click(BOB, &first, "escalate").await;
    app.click(BOB, &first, "escalate").await;
    let answer = app.ephemeral(BOB).await;
    assert_says(answer.visible_text(), &["already escalated", "<#C0LEADS>"]);
    assert!(!answer.contains("not among"));

    // The first card says the same until its update is out.
    let second = app.slack.wait_card(&id, |it| {
        it.ts != first.ts && it.contains("Approval needed* from")
    });
    let second = second.await.unwrap();
    assert_eq!(second.channel, LEADS);
    assert_eq!(second.mentions(), [LEADS_GROUP, DANA]);
    assert!(second.contains("0 of 2 approvals"));
    let closed = app
        .slack
        .wait_card(&id, |it| it.ts == first.ts && !it.is_open());
    assert!(closed.await.unwrap().contains("*Escalated* by <@U02BOB>"));
    // The card of a tier that was left counts for nobody, not even the next tier.
    app.click(CAROL, &first, "approve").await;
    told(&app, CAROL, &["already escalated"]).await;
    let pause = app.pause(&id).await;
    assert_eq!((&pause["tier"], &pause["votes"]), (&json!(1), &json!([])));
    assert_eq!(pause["expires_at"], deadline);

    app.click(CAROL, &second, "approve").await;
    app.click(DANA, &second, "approve").await;
    app.wait_status(&id, "approved").await;
    let ended = app
        .slack
        .wait_card(&id, |it| it.ts == first.ts && it.contains("*Approved*"));
    ended.await.unwrap();
    app.closed_card(&id).await;
}

#[tokio::test]
async fn an_unanswered_request_moves_up_by_itself() {
    let raised_after = |after: &str| {
        format!(
            "approvers = ['U01ALICE']\nescalation = [{{ channel = 'C0LEADS', approvers = ['U03CAROL'], after = '{after}' }}]"
        )
    };
    let mut app = route(&raised_after("1h")).start().await;
    let (id, _) = ask(&app, json!({})).await;
    app.reload(|setup| setup.routes(&route_toml(&raised_after("1s"))))
        .await;
    let card = app
        .slack
        .wait_card(&id, |it| it.channel == LEADS)
        .await
        .unwrap();
    assert_eq!(card.mentions(), [CAROL]);
    assert!(card.contains("because nobody answered"));
    let first = app
        .slack
        .wait_card(&id, |it| it.channel == APPROVALS && !it.is_open());
    first.await.unwrap();
    app.click(CAROL, &card, "escalate").await;
    app.wait_status(&id, "escalated").await;
}

#[tokio::test]
async fn reminders_mention_only_those_who_can_still_act() {
    let setup =
        route("approvers = ['S03FINANCE', 'carol@example.com', 'U07DANA']\nquorum = 2\nremind = 1");
    let app = setup.start().await;
    let (_, card) = ask(&app, json!({"requester": "dana@example.com"})).await;
    let reminder = async |count: &str, mentioned: [&str; 2]| {
        let reply = app.slack.wait_reply(&card, |it| it.contains(count)).await;
        assert_eq!(reply.unwrap().blocks.mentions(), mentioned);
    };
    reminder("0 of 2", [FINANCE_GROUP, CAROL]).await;
    app.click(ALICE, &card, "approve").await;
    reminder("1 of 2", [BOB, CAROL]).await;
}
