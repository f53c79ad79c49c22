//! What the stand-in sends to an app.

use std::time::Duration;

use axum::http::{HeaderMap, Uri};
use futures::{SinkExt, StreamExt};
use pausegate_sandbox::slack::{SendError, signature};
use slack_morphism::prelude::{SlackCommandEvent, SlackInteractionEvent, SlackPushEvent};
use slack_morphism::signature_verifier::SlackEventSignatureVerifier;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::*;

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

async fn connect(slack: &StandIn, replica: usize) -> Socket {
    let client = Client::new(vec![slack.api_url()]);
    let client = client.bearer(&slack.credentials().app_token(replica));
    let opened = client.post("/apps.connections.open", json!({})).await;
    let url = opened.json["url"].as_str().unwrap();
    let (mut socket, _) = tokio_tungstenite::connect_async(url).await.unwrap();
    assert_eq!(read(&mut socket).await.unwrap()["type"], "hello");
    let again = tokio_tungstenite::connect_async(url).await;
    assert!(again.is_err(), "a ticket works once");
    socket
}

async fn read(socket: &mut Socket) -> Option<Value> {
    serde_json::from_slice(&socket.next().await?.ok()?.into_data()).ok()
}

/// Acknowledges the next envelope, and gives its payload.
async fn acknowledge(socket: &mut Socket) -> Option<Value> {
    let envelope = read(socket).await?;
    let payload = &envelope["payload"];
    let ack = json!({"envelope_id": envelope["envelope_id"], "payload": answer_to(payload)});
    socket.send(ack.to_string().into()).await.ok()?;
    Some(payload.clone())
}

fn answer_to(payload: &Value) -> Value {
    if payload["command"].is_string() {
        json!({"text": "Nothing is pending."})
    } else if payload["view"]["state"]["values"]["note"]["text"]["value"] == "bad" {
        json!({"response_action": "errors", "errors": {"note": "Say more."}})
    } else {
        Value::Null
    }
}

/// Plays an app that checks signatures with slack-morphism, and passes on each payload.
pub async fn listen(slack: &StandIn, transport: Transport) -> mpsc::UnboundedReceiver<Value> {
    slack.configure(|settings| settings.transport = transport);
    let (seen, payloads) = mpsc::unbounded_channel();
    if transport == Transport::Socket {
        let mut socket = connect(slack, 0).await;
        tokio::spawn(async move {
            while let Some(payload) = acknowledge(&mut socket).await {
                seen.send(payload).unwrap();
            }
        });
        return payloads;
    }
    let secret = slack.credentials().signing_secret.clone();
    let handler = async move |uri: Uri, headers: HeaderMap, body: String| {
        let header = |name: &str| headers[name].to_str().unwrap();
        let (signed, at) = (
            header("x-slack-signature"),
            header("x-slack-request-timestamp"),
        );
        let verifier = SlackEventSignatureVerifier::new(&secret.into());
        verifier.verify(signed, &body, at).unwrap();
        let form = || serde_urlencoded::from_str::<Value>(&body).unwrap();
        let payload = match uri.path() {
            "/slack/commands" => form(),
            "/slack/interactions" => form()["payload"].as_str().unwrap().parse().unwrap(),
            _ => body.parse().unwrap(),
        };
        let answer = Some(answer_to(&payload)).filter(|answer| !answer.is_null());
        seen.send(payload).unwrap();
        answer.map_or_else(String::new, |answer| answer.to_string())
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    slack.set_app_url(0, &format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
    payloads
}

#[test]
fn the_signature_matches_slacks_published_vector() {
    let body = "token=xyzz0WbapA4vBCDEFasx0q6G&team_id=T1DC2JH3J&team_domain=testteamnow&\
        channel_id=G8PSS9T3V&channel_name=foobar&user_id=U2CERLKJA&user_name=roadrunner&\
        command=%2Fwebhook-collect&text=&response_url=https%3A%2F%2Fhooks.slack.com%2Fcommands%2F\
        T1DC2JH3J%2F397700885554%2F96rGlfmibIGlgcZRskXaIFfN&\
        trigger_id=398738663015.47445629121.803a0bc887a14d10d2c447fce8b6703c";
    assert_eq!(
        signature(
            "8f742231b10e8888abcd99yyyzzz85a5",
            1_531_420_618,
            body.as_bytes()
        ),
        "v0=a2114d57b48eac39b9ad189dd8316235a7b4a8d21a10bd27519666489c69b503"
    );
}

crate::over_both_transports!(
    clicks_arrive,
    modals_obey_the_ack,
    commands_and_events_arrive
);

async fn clicks_arrive(transport: Transport) {
    let bot = Bot::start().await;
    let mut payloads = listen(&bot.slack, transport).await;
    let stale = bot.post(json!([buttons()])).await;
    let close = json!({"channel": APPROVALS, "ts": stale.ts, "text": "closed"});
    assert_eq!(bot.outcome("chat.update", close).await, "ok");

    let bob = bot.slack.person(BOB);
    let current = bot.slack.message(&stale.ts).unwrap();
    let gone = bob.click(&current, "approve").await;
    assert!(matches!(gone, Err(SendError::Impossible(_))));
    assert_eq!(bob.click(&stale, "approve").await.unwrap().status, 200);
    let click = payloads.recv().await.unwrap();
    assert_eq!(click["user"]["id"], BOB);
    assert_eq!(click["actions"][0]["block_id"], "r1");
    assert_eq!(click["actions"][0]["value"], "P1");
    assert_eq!(click["container"]["message_ts"], stale.ts);
    serde_json::from_value::<SlackInteractionEvent>(click).unwrap();

    bob.choose(&stale, "more", "Edit").await.unwrap();
    let choice = payloads.recv().await.unwrap();
    assert_eq!(choice["actions"][0]["selected_option"]["value"], "e");
}

async fn modals_obey_the_ack(transport: Transport) {
    let bot = Bot::start().await;
    let mut payloads = listen(&bot.slack, transport).await;
    let (modal, oscar) = (bot.open_modal(OSCAR).await, bot.slack.person(OSCAR));
    let empty = oscar.submit(&modal, &[]).await.unwrap_err();
    assert!(empty.to_string().contains("required"));

    oscar.submit(&modal, &[("note", "bad")]).await.unwrap();
    assert_eq!(bot.slack.modal(OSCAR).unwrap().errors["note"], "Say more.");
    let submission = payloads.recv().await.unwrap();
    assert_eq!(submission["team"]["id"], OTHER_TEAM);
    assert_eq!(submission["view"]["app_installed_team_id"], TEAM);
    serde_json::from_value::<SlackInteractionEvent>(submission).unwrap();

    oscar.submit(&modal, &[("note", "good")]).await.unwrap();
    assert!(bot.slack.modal(OSCAR).is_none());
}

async fn commands_and_events_arrive(transport: Transport) {
    let bot = Bot::start().await;
    let mut payloads = listen(&bot.slack, transport).await;
    let bob = bot.slack.person(BOB);
    bob.command(LEADS, "/pausegate show a&b").await.unwrap();
    let command = payloads.recv().await.unwrap();
    let command: SlackCommandEvent = serde_json::from_value(command).unwrap();
    assert_eq!(command.text.unwrap(), "show a&amp;b");
    let answer = bot.slack.next_ephemeral(BOB).await.unwrap();
    assert_eq!(answer.visible_text(), "Nothing is pending.");

    bob.open_home().await.unwrap();
    let event = payloads.recv().await.unwrap();
    assert_eq!(event["event"]["type"], "app_home_opened");
    serde_json::from_value::<SlackPushEvent>(event).unwrap();
}

#[tokio::test]
async fn envelopes_go_to_the_chosen_replica_and_avoid_a_warned_connection() {
    let Bot { slack, .. } = Bot::start().await;
    slack.configure(|settings| settings.transport = Transport::Socket);
    let open_home = async |replica| slack.person(BOB).via(replica).open_home().await;
    assert!(matches!(open_home(1).await, Err(SendError::NotConnected)));

    let (_other, mut old) = (connect(&slack, 0).await, connect(&slack, 1).await);
    slack.disconnect_sockets("warning");
    assert_eq!(read(&mut old).await.unwrap()["reason"], "warning");
    tokio::join!(open_home(1), acknowledge(&mut old)).0.unwrap();
    let mut new = connect(&slack, 1).await;
    assert_eq!(slack.sockets(), [1]);
    for _ in 0..3 {
        tokio::join!(open_home(1), acknowledge(&mut new)).0.unwrap();
    }

    slack.configure(|settings| settings.ack_timeout = Duration::from_millis(50));
    assert!(matches!(open_home(1).await, Err(SendError::NoAck(_))));
    read(&mut new).await.unwrap();
    slack.cut_sockets();
    assert_eq!(read(&mut new).await, None);
}
