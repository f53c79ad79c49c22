//! The HTTP endpoints, at the level of bytes. Slack's published vector is beside the verifier.

use std::path::Path;

use pausegate_sandbox::slack::signature;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const ROUTES: [&str; 3] = ["interactions", "commands", "events"];

async fn send_as(app: &App, secret: &str, age: i64, route: &str, body: &str) -> Reply {
    let sent = jiff::Timestamp::now().as_second() - age;
    let client = (app.anonymous())
        .header("x-slack-request-timestamp", &sent.to_string())
        .header(
            "x-slack-signature",
            &signature(secret, sent, body.as_bytes()),
        );
    (client.post_raw(&format!("/slack/{route}"), body.to_owned())).await
}

async fn send(app: &App, route: &str, body: &str) -> Reply {
    send_as(app, &app.slack.credentials().signing_secret, 0, route, body).await
}

fn form(payload: &Value) -> String {
    serde_urlencoded::to_string([("payload", payload.to_string())]).unwrap()
}

fn approval(id: &str) -> Value {
    json!({
        "type": "block_actions", "user": {"id": ALICE}, "team": {"id": TEAM},
        "actions": [{"action_id": "approve", "block_id": format!("{id}:0:1"), "value": id}],
    })
}

#[tokio::test]
async fn only_a_fresh_signature_over_the_raw_body_gets_in() {
    let app = App::start().await;
    let (id, _) = ask(&app, json!({})).await;
    let (body, secret) = (
        form(&approval(&id)),
        &app.slack.credentials().signing_secret,
    );
    for route in ROUTES {
        let path = format!("/slack/{route}");
        assert_eq!(
            app.anonymous().post_raw(&path, body.clone()).await.status,
            401
        );
        for (secret, age) in [("wrong", 0), (secret, 360), (secret, -360)] {
            assert_eq!(send_as(&app, secret, age, route, &body).await.status, 401);
        }
    }
    let refused = app
        .metric_sum("pausegate_unauthenticated_total", &["slack"])
        .await;
    assert_eq!(refused, 12.0);
    let ridden = send(&app, "interactions", &format!("ssl_check=1&{body}")).await;
    assert_eq!(ridden.status, 200);
    assert_pending(&app, &id).await;

    for age in [240, -240] {
        assert_eq!(
            send_as(&app, secret, age, "commands", "ssl_check=1")
                .await
                .status,
            200
        );
    }
    assert_eq!(send(&app, "interactions", &body).await.status, 200);
    app.wait_status(&id, "approved").await;
    audited(&app, &id, "pause.approved").await;
    assert!(
        !app.audit_events(&id)
            .await
            .contains(&"decision.refused".into())
    );
}

#[tokio::test]
async fn bodies_are_bounded_in_size_and_time() {
    let app = App::setup().toml("limits.read_timeout = 2").start().await;
    assert_eq!(
        send(&app, "events", &" ".repeat((1 << 20) + 1))
            .await
            .status,
        413
    );
    assert_eq!(send(&app, "interactions", "payload=%7B").await.status, 400);
    let challenge = r#"{"type":"url_verification","challenge":"3eZ"}"#;
    assert_eq!(
        send(&app, "events", challenge).await.expect(200)["challenge"],
        "3eZ"
    );

    let now = jiff::Timestamp::now().as_second();
    let head = format!(
        "POST /slack/events HTTP/1.1\r\nhost: test\r\ncontent-length: 9\r\n\
         x-slack-request-timestamp: {now}\r\nx-slack-signature: {}\r\n\r\n{{",
        signature("any", now, b"")
    );
    let address = app.url(0).replace("http://", "");
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    let read = tokio::time::timeout(PATIENCE, stream.read_exact(&mut status));
    read.await.unwrap().unwrap();
    assert_eq!(&status, b"HTTP/1.1 408");
}

#[tokio::test]
async fn secrets_rotate_with_a_reload() {
    let mut app = App::start().await;
    let status = async |app: &App, secret| send_as(app, secret, 0, "events", "{}").await.status;
    app.reload(|it| it.toml("slack.signing_secret = ['new', 'old']"))
        .await;
    assert_eq!(
        (status(&app, "new").await, status(&app, "old").await),
        (200, 200)
    );
    app.reload(|it| it.toml("slack.signing_secret = 'new'"))
        .await;
    assert_eq!(
        (status(&app, "new").await, status(&app, "old").await),
        (200, 401)
    );
}

#[tokio::test]
async fn in_socket_mode_the_endpoints_refuse_all() {
    let app = App::setup().transport(Transport::Socket).start().await;
    for route in ROUTES {
        assert_eq!(send_as(&app, "", 0, route, "{}").await.status, 401);
        assert_eq!(send(&app, route, "{}").await.status, 401);
    }
}

#[tokio::test]
async fn a_response_url_that_is_not_slacks_is_not_called() {
    let app = App::start().await;
    let elsewhere = StandIn::start(Default::default()).await.unwrap();
    let mut click = approval(&app.create(json!({})).await);
    click["user"]["id"] = json!(MALLORY);
    click["container"] = json!({"channel_id": APPROVALS, "is_ephemeral": true});
    click["response_url"] = json!(elsewhere.person(MALLORY).response_url(APPROVALS, None));
    assert_eq!(send(&app, "interactions", &form(&click)).await.status, 200);
    told(&app, MALLORY, &["Who can decide"]).await;
    assert!(elsewhere.calls("response_url").is_empty());
}

#[tokio::test]
async fn a_copy_of_an_old_command_does_nothing() {
    let app = App::start().await;
    let boundary = async || {
        app.agent()
            .post("/v1/runs/r/boundary", json!({}))
            .await
            .expect(200)
    };
    boundary().await;
    let resume = format!("user_id={ALICE}&team_id={TEAM}&trigger_id=1.2&text=resume+r");
    for proceeds in [true, false] {
        app.operator().post("/v1/runs/r/pause", json!({})).await;
        app.evict_all_that_can_be().await;
        assert_eq!(send(&app, "commands", &resume).await.status, 200);
        assert_eq!(boundary().await["proceed"], proceeds);
    }
}

#[tokio::test]
async fn every_sample_from_slacks_sdks_is_handled() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/slack");
    let Ok(files) = std::fs::read_dir(&folder) else {
        return skipped_without(&folder);
    };
    let files = files.map(|file| file.unwrap().path());
    let files: Vec<_> = files
        .filter(|path| path.extension() == Some("json".as_ref()))
        .collect();
    assert!(!files.is_empty());
    // First from another workspace, and then, for most of them, from ours.
    for team in [TEAM, "T111"] {
        let setup = App::setup().toml(&format!("slack.team_id = '{team}'"));
        let app = setup.start().await;
        for file in &files {
            let sample: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
            let mut payload = sample.get("payload").unwrap_or(&sample).clone();
            if let Some(url) = payload.get_mut("response_url") {
                *url = json!(app.slack.person(ALICE).response_url(APPROVALS, None));
            }
            let reply = match payload["command"].is_string() {
                true => {
                    send(
                        &app,
                        "commands",
                        &serde_urlencoded::to_string(&payload).unwrap(),
                    )
                    .await
                }
                false => send(&app, "interactions", &form(&payload)).await,
            };
            assert_eq!(reply.status, 200, "{}", file.display());
        }
        if team == TEAM {
            let refusals = async || app.auditor().list("/v1/audit?event=decision.refused").await;
            let all_audited = async || (refusals().await.len() == files.len()).then_some(());
            eventually("a refusal for each", all_audited).await;
        }
    }
}
