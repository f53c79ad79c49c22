//! Questions, and waits on the outside world.

use super::*;

crate::over_both_transports!(a_question_takes_text_or_an_option);

async fn a_question_takes_text_or_an_option(transport: Transport) {
    let app = App::setup().transport(transport).start().await;
    let answer =
        async |id: &str| app.wait_status(id, "resumed").await["decision"]["payload"].take();

    let (id, card) = ask(&app, json!({"reason": "constraints_conflict"})).await;
    assert_eq!(card.blocks.action_ids(), ["resume", "deny", "menu"]);
    app.click(ALICE, &card, "resume").await;
    (app.submit(ALICE, &app.modal(ALICE).await, &[("answer", "Spend more")])).await;
    assert_eq!(answer(&id).await, "Spend more");
    assert_says(
        app.closed_card(&id).await.visible_text(),
        &["*Resumed*", "Spend more"],
    );

    let (id, card) = ask(
        &app,
        json!({"reason": "await_input", "options": ["eu", "us"]}),
    )
    .await;
    app.click(MALLORY, &card, "option:0").await;
    app.click(ALICE, &card, "option:1").await;
    assert_eq!(answer(&id).await, "us");

    let options = ["a", "b"].map(|end| format!("{} pg://app:s3cretpw@{end}", "long ".repeat(30)));
    let (id, card) = ask(&app, json!({"reason": "await_input", "options": options})).await;
    app.click(ALICE, &card, "resume").await;
    let modal = app.modal(ALICE).await;
    assert!(modal.contains("pg://app:[masked]@b") && !modal.contains("s3cretpw"));
    for values in [&[][..], &[("option", "0"), ("answer", "neither")]] {
        let kept = app.submit(ALICE, &modal, values).await.unwrap();
        assert_says(&kept.errors["answer"], &["Pick one"]);
    }
    app.submit(ALICE, &modal, &[("option", "1")]).await;
    assert_eq!(answer(&id).await, options[1]);
}

#[tokio::test]
async fn an_outside_link_is_given_privately() {
    let app = App::start().await;
    let url = "https://auth.example.com/consent?state=n0nce&x=a|b";
    let request = json!({"reason": "external_event", "url": url, "requester": "dana@example.com"});
    let (id, card) = ask(&app, request).await;
    assert!(card.contains("auth.example.com"));
    assert_eq!(card.blocks.action_ids(), ["link", "deny", "menu"]);
    for user in [DANA, ALICE] {
        app.click(user, &card, "link").await;
        told(
            &app,
            user,
            &["/consent?state=n0nce&amp;x=a%7Cb|auth.example.com>"],
        )
        .await;
    }
    app.click(MALLORY, &card, "link").await;
    told(&app, MALLORY, &["only for the requester"]).await;
    audited(&app, &id, "pause.link_shown").await;

    let resume = format!("/v1/pauses/{id}/resume");
    app.agent().post(&resume, json!({})).await.expect(200);
    assert!(
        app.closed_card(&id)
            .await
            .contains("*Resumed* by key `etl-agent`")
    );
    app.click(DANA, &card, "link").await;
    told(&app, DANA, &["already ended"]).await;
    let with_nonce = app.slack.messages(|it| format!("{it:?}").contains("n0nce"));
    assert_eq!(with_nonce.len(), 2);
    assert!(!app.log().contains("n0nce"));
}
