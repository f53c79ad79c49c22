//! The Home tab keeps each request in its place.

use super::*;

/// For each row of buttons, the pause that it decides, or else the words that stand there.
fn rows(home: &View) -> Vec<&str> {
    let rows = home
        .blocks
        .json()
        .iter()
        .filter(|it| it["type"] == "actions");
    let first = rows.map(|row| &row["elements"][0]);
    first
        .map(|it| {
            it["value"]
                .as_str()
                .or(it["text"]["text"].as_str())
                .unwrap()
        })
        .collect()
}

#[tokio::test]
async fn a_decided_request_keeps_its_place_until_refresh() {
    let rules = "approvers = ['U01ALICE']\nescalation = [{ approvers = ['U01ALICE'] }]";
    let app = route(rules).replicas(2).start().await;
    let mut ids = Vec::new();
    for timeout in ["1h", "2h", "3h"] {
        ids.push(app.create(json!({"timeout": timeout})).await);
    }
    let home = async |wanted: &[&str]| {
        app.slack
            .wait_home(ALICE, |it| rows(it) == wanted)
            .await
            .unwrap()
    };
    app.slack.person(ALICE).open_home().await.unwrap();
    let first = home(&[&ids[0], &ids[1], &ids[2]]).await;

    let urgent = app.create(json!({"timeout": "10m"})).await;
    app.slack
        .person(ALICE)
        .via(1)
        .click(&first, "approve")
        .await
        .unwrap();
    let second = home(&["✅ Approved", &ids[1], &ids[2], &urgent]).await;
    assert!(second.contains("*Approved* by <@U01ALICE>") && second.contains("3 requests wait"));
    app.click(ALICE, &second, "inert").await;

    // The next tier is hers too, and a second tap must not act on it.
    app.click(ALICE, &second, "escalate").await;
    let third = home(&["✅ Approved", "⬆️ Escalated", &ids[2], &urgent]).await;
    app.click(ALICE, &third, "refresh").await;
    home(&[&urgent, &ids[1], &ids[2]]).await;
}
