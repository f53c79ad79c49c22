//! The page's guards and JSON endpoints. `tests/python/test_sandbox_page.py` drives the page itself.

use super::*;

#[tokio::test]
async fn the_page_needs_its_token_its_host_and_its_origin() {
    let bot = Bot::start().await;
    let mut payloads = inbound::listen(&bot.slack, Transport::Http).await;
    bot.post(json!([buttons()])).await;
    let own_origin = format!("http://{}", bot.slack.address());
    let page = Client::new(vec![bot.slack.page_url()]);
    let click = json!({"pause_id": "P1", "action_id": "approve", "user": BOB});

    for stranger in [
        Client::new(vec![format!("{own_origin}/page/guess/")]),
        page.header("host", "rebound.example"),
        page.header("origin", "https://other.example"),
        page.header("origin", "http://127.0.0.1:1"),
        page.header("origin", "null"),
    ] {
        for path in ["", "state", "assets/app.js"] {
            stranger.get(path).await.expect(403);
        }
        for path in ["click", "submit", "command", "home", "close"] {
            stranger.post(path, click.clone()).await.expect(403);
        }
    }
    assert!(payloads.is_empty());

    let page = page.header("origin", &own_origin);
    page.post("click", click).await.expect(200);
    assert_eq!(payloads.recv().await.unwrap()["user"]["id"], BOB);
    let policy = page
        .get("")
        .await
        .header("content-security-policy")
        .to_owned();
    assert!(policy.contains("default-src 'none'"));
}

#[tokio::test]
async fn the_state_waits_for_a_change_and_keeps_private_messages_private() {
    let bot = Bot::start().await;
    let page = Client::new(vec![bot.slack.page_url()]);
    let version = page.get("state").await.json["version"].clone();
    let path = format!("state?user={BOB}&since={version}");
    let whisper = json!({"channel": LEADS, "user": BOB, "text": "psst"});
    let (state, _) = tokio::join!(page.get(&path), bot.outcome("chat.postEphemeral", whisper));
    assert_eq!(state.json["messages"][0]["visible_text"], "psst");
    assert_eq!(page.get("state").await.json["messages"], json!([]));
}
