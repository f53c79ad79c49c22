//! What entries and receipts say.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use pausegate::keyring::Jwk;
use pausegate_wire::crypto::sha256_hex;

use super::*;

const FINANCE_ROUTE: &str = "[[routes]]\nname = 'finance'\nchannel = 'C0FINANCE'\n\
    approvers = ['U01ALICE', 'S03FINANCE']\nallow_edit = true\n";

fn refund(password: &str) -> Value {
    json!({"editable": true, "action": {"tool": "refund", "args": {"amount": 900, "password": password}}})
}

#[tokio::test]
async fn an_approval_says_who_saw_what_and_why_they_were_allowed() {
    let app = App::setup().routes(FINANCE_ROUTE).start().await;
    app.slack.set_group(FINANCE_GROUP, &[CAROL]);
    let id = app.create(refund("hunter2-real")).await;
    let card = app.card(&id).await;
    app.click(MALLORY, &card, "approve").await;
    app.ephemeral(MALLORY).await;
    app.click(CAROL, &card, "approve").await;
    app.wait_status(&id, "approved").await;

    let entries = verified(&app, "").await;
    let approved = of_event(&entries, "pause.approved")[0];
    assert_eq!(approved["actor"], json!({"kind": "slack", "id": CAROL}));
    assert_eq!(
        [&approved["surface"], &approved["route"], &approved["why"]],
        ["slack", "finance", "group S03FINANCE"]
    );
    assert_eq!(
        approved["slack_message"],
        json!({"channel": FINANCE, "ts": card.ts})
    );
    assert_eq!(approved["action"]["args"]["amount"], 900);
    assert!(!json!(entries).to_string().contains("hunter2"));
    let policy = &of_event(&entries, "policy.loaded")[0]["details"]["routes"][0];
    assert_eq!(approved["policy_hash"], policy["hash"]);
    assert!(policy["rules"].to_string().contains(FINANCE_GROUP));

    let refused = of_event(&entries, "decision.refused")[0];
    assert_eq!(refused["actor"]["id"], MALLORY);
    assert!(
        refused["why"]
            .as_str()
            .unwrap()
            .contains("not among the approvers")
    );
}

#[tokio::test]
async fn a_denial_keeps_its_note_and_the_digest_tells_masked_actions_apart() {
    let app = App::start().await;
    let mut actions = Vec::new();
    for password in ["one-secret", "one-secret", "another"] {
        let id = app.create(refund(password)).await;
        let deny = format!("/v1/pauses/{id}/deny");
        (app.operator()
            .post(&deny, json!({"note": "too much"}))
            .await)
            .expect(200);
        let denied = find(&app, &format!("pause_id={id}&event=pause.denied"))
            .await
            .remove(0);
        assert_eq!(
            [&denied["note"], &denied["why"], &denied["surface"]],
            ["too much", "listed", "api"]
        );
        assert_eq!(denied["actor"]["slack_user"], ALICE);
        actions.push(denied["action"].clone());
    }
    assert_eq!(actions[0], actions[1]);
    assert_eq!(actions[0]["args"], actions[2]["args"]);
    assert_ne!(actions[0]["digest"], actions[2]["digest"]);
}

#[tokio::test]
async fn an_expiry_is_nobodys_denial_even_when_a_click_comes_late() {
    let app = App::start().await;
    let id = app.create(json!({"timeout": 1})).await;
    app.wait_status(&id, "expired").await;
    let deny = format!("/v1/pauses/{id}/deny");
    app.operator()
        .post(&deny, json!({}))
        .await
        .problem(409, "not_pending");

    let entries = app.audit(&id).await;
    let expired = of_event(&entries, "pause.expired")[0];
    assert_eq!(expired["actor"], json!({"kind": "system", "id": "system"}));
    assert_eq!(expired["note"], "stale");
    assert!(of_event(&entries, "pause.denied").is_empty());
}

#[tokio::test]
async fn unsigned_requests_are_counted_and_not_logged() {
    let app = App::start().await;
    let before = state(&app).await["seq"].clone();
    for _ in 0..30 {
        for path in ["/slack/interactions", "/v1/pauses"] {
            assert_eq!(
                app.anonymous().post_raw(path, "payload={}").await.status,
                401
            );
        }
    }
    assert_eq!(state(&app).await["seq"], before);
    for surface in ["api", "slack"] {
        let name = format!(r#"pausegate_unauthenticated_total{{surface="{surface}"}}"#);
        assert_eq!(app.metric_if_any(&name).await, Some(30.0), "{surface}");
    }
}

/// The claims of a receipt, once its signature has passed under the published key that it names.
async fn claims(app: &App, receipt: &Value) -> Value {
    let (signed, signature) = receipt.as_str().unwrap().rsplit_once('.').unwrap();
    let decode = |part| URL_SAFE_NO_PAD.decode(part).unwrap();
    let parts: Vec<Value> = signed
        .split('.')
        .map(|part| serde_json::from_slice(&decode(part)).unwrap())
        .collect();
    let jwks = app
        .anonymous()
        .get("/.well-known/jwks.json")
        .await
        .expect(200);
    let key: Jwk = serde_json::from_value(jwks["keys"][0].clone()).unwrap();
    assert_eq!(
        parts[0],
        json!({"alg": "EdDSA", "typ": "JWT", "kid": key.kid})
    );
    let signature = ed25519_dalek::Signature::from_slice(&decode(signature)).unwrap();
    key.verifying_key()
        .unwrap()
        .verify_strict(signed.as_bytes(), &signature)
        .unwrap();
    parts[1].clone()
}

#[tokio::test]
async fn a_receipt_covers_the_edited_bytes_and_every_approver() {
    let app = App::setup()
        .routes(&format!("{FINANCE_ROUTE}quorum = 2"))
        .start()
        .await;
    app.slack.set_group(FINANCE_GROUP, &[CAROL]);
    let action = json!({"tool": "refund", "args": {"amount": 900}});
    let id = app
        .create(json!({"run_id": "r", "editable": true, "action": action}))
        .await;
    let edit = r#"{"revision": 1, "args": {"amount":1.50}}"#;
    (app.operator()
        .post_raw(&format!("/v1/pauses/{id}/approve"), edit)
        .await)
        .expect(200);
    let edited = app.slack.wait_card(&id, |card| {
        card.is_open() && card.visible_text().contains("1.50")
    });
    app.click(CAROL, &edited.await.unwrap(), "approve").await;

    let decision = &app.wait_status(&id, "approved").await["decision"];
    let at: Time = decision["at"].as_str().unwrap().parse().unwrap();
    let expected = json!({
        "iss": "pausegate", "sub": id, "key": keys::AGENT, "run_id": "r", "tool": "refund",
        "args_sha256": sha256_hex(r#"{"amount":1.50}"#), "approvers": [ALICE, CAROL], "iat": at.seconds(),
        "exp": at.seconds() + 7 * 86_400 + 3600,
    });
    assert_eq!(claims(&app, &decision["receipt"]).await, expected);

    let receipt = decision["receipt"].as_str().unwrap();
    for path in [format!("/v1/pauses/{id}"), "/v1/audit/export".into()] {
        assert!(
            !app.operator().get(&path).await.text().contains(receipt),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_receipt_expires_an_hour_after_the_last_moment_for_a_claim() {
    let routes = "[[routes]]\nname = 'rule'\nauto = 'approve'\nvalid_for = '10m'";
    let app = App::setup().routes(routes).start().await;
    let id = app.create(json!({})).await;
    let claims = claims(&app, &app.claim(&id).await["pause"]["decision"]["receipt"]).await;
    assert_eq!(claims["exp"], claims["iat"].as_i64().unwrap() + 600 + 3600);
}

#[tokio::test]
async fn a_claim_that_a_hold_has_put_off_comes_with_a_receipt_that_is_still_good() {
    let app = App::setup().toml("retention = '1s'").start().await;
    app.held("r").await;
    let id = app.approved(json!({"run_id": "r"})).await;
    let approved_at: Time = app.pause(&id).await["decision"]["at"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let is_past_retention =
        async || (Time::now().since(approved_at).as_secs() >= 2).then_some(Time::now());
    let late = eventually("the end of the retention", is_past_retention).await;
    let (claim, _) = tokio::join!(app.claim(&id), app.steer("r", "resume", json!({})));
    let claims = claims(&app, &claim["pause"]["decision"]["receipt"]).await;
    assert_eq!(claims["iat"], approved_at.seconds());
    assert!(claims["exp"].as_i64().unwrap() >= late.seconds() + 3600);
}

#[tokio::test]
async fn a_rule_signs_as_itself_and_a_denial_gets_no_receipt() {
    let routes = "[[routes]]\nname = 'reads'\nwhen = 'tool == \"read\"'\nauto = 'approve'\n\
                  [[routes]]\nname = 'rest'\nauto = 'deny'";
    let app = App::setup().routes(routes).start().await;
    let args = "{ \"b\": 1e2,\n \"a\": 12345678901234567890123 }";
    let ask = async |tool| {
        let body = format!(
            r#"{{"run_id": "r", "summary": "s", "action": {{"tool": "{tool}", "args": {args}}}}}"#
        );
        app.agent().post_raw("/v1/pauses", body).await.expect(201)
    };
    let claims = claims(&app, &ask("read").await["decision"]["receipt"]).await;
    assert_eq!(claims["approvers"], json!(["policy:reads"]));
    assert_eq!(claims["args_sha256"], sha256_hex(args));
    let denied = ask("write").await;
    assert_eq!(
        (&denied["status"], &denied["decision"]["receipt"]),
        (&json!("denied"), &Value::Null)
    );
}
