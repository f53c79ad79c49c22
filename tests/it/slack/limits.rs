//! Slack's limits are the whole app's: the replicas share them, and clicks come first.

use std::time::Duration;

use super::*;

fn apply_limits(app: &App) {
    app.slack
        .configure(|it| it.rate_window = Some(Duration::from_secs(60)));
}

async fn closes(app: &App, card: &Message) {
    let look = || app.slack.message(&card.ts).filter(|it| !it.is_open());
    app.slack.wait_for("the card closed", look).await.unwrap();
}

#[tokio::test]
async fn direct_copies_leave_updates_for_the_cards_that_people_click() {
    let people: Vec<_> = (0..20).map(|n| format!("U{n}PERSON")).collect();
    let setup = route(&format!("approvers = {people:?}\nnotify = 'dm'"));
    let app = setup
        .toml("slack.burst_window = 0")
        .replicas(2)
        .start()
        .await;
    people.iter().for_each(|id| app.slack.edit_user(id, |_| {}));
    let mut copies = Vec::new();
    for _ in 0..4 {
        let id = app.create(json!({})).await;
        let all = || Some(app.slack.cards(&id)).filter(|cards| cards.len() == 21);
        copies.push(app.slack.wait_for("the copies", all).await.unwrap());
    }
    settled(&app).await;
    apply_limits(&app);

    for (n, cards) in copies.iter().enumerate() {
        let card = |channel: &str| cards.iter().find(|it| it.channel == channel).unwrap();
        let own = card(&format!("D{}", people[n]));
        let person = app.slack.person(&people[n]).via(n % 2);
        person.click(own, "approve").await.unwrap();
        closes(&app, own).await;
        closes(&app, card(APPROVALS)).await;
        app.slack
            .wait_calls("chat.update", (21 * (n + 1)).min(40))
            .await
            .unwrap();
    }
    assert!(
        app.slack
            .calls("chat.update")
            .iter()
            .all(|call| call.error.is_none())
    );
}

#[tokio::test]
async fn a_click_closes_its_card_even_when_updates_are_used_up() {
    let app = App::setup().replicas(2).start().await;
    app.slack.inject(Fault::rate_limited("chat.update", 3600));
    let (_, card) = ask(&app, json!({})).await;
    app.click(ALICE, &card, "approve").await;
    closes(&app, &card).await;

    let (_, card) = ask(&app, json!({})).await;
    app.slack
        .person(BOB)
        .via(1)
        .choose(&card, "menu", "deny")
        .await
        .unwrap();
    let form = app.modal(BOB).await;
    app.slack
        .person(BOB)
        .via(1)
        .submit(&form, &[])
        .await
        .unwrap();
    closes(&app, &card).await;
    assert_eq!(app.slack.calls("chat.update").len(), 1);
}

#[tokio::test]
async fn a_look_at_home_leaves_group_lookups_for_a_click() {
    let route = |n| {
        format!(
            "[[routes]]\nname = 'r{n}'\nwhen = 'workflow == \"w{n}\"'\nchannel = 'C0APPROVALS'\napprovers = ['S{n}GROUP']\n"
        )
    };
    let routes: String = (0..26).map(route).collect();
    let app = App::setup().routes(&routes).replicas(2).start().await;
    let mut asked = Vec::new();
    for n in 0..26 {
        app.slack
            .set_group(&format!("S{n}GROUP"), &[if n < 25 { ALICE } else { BOB }]);
        asked.push(ask(&app, json!({"workflow": format!("w{n}")})).await);
    }
    apply_limits(&app);
    app.slack.person(ALICE).open_home().await.unwrap();
    app.slack
        .wait_home(ALICE, |it| it.contains("25 requests wait"))
        .await
        .unwrap();

    for (n, (id, card)) in asked.iter().enumerate() {
        app.slack
            .person(ALICE)
            .via(n % 2)
            .click(card, "approve")
            .await
            .unwrap();
        let status = if n < 25 { "approved" } else { "pending" };
        assert_eq!(app.pause(id).await["status"], status);
    }
    assert!(app.slack.refused().is_empty());
}
