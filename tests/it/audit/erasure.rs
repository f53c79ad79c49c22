//! Erasing text, after which no trace of it is left.

use std::{fs, path::Path};

use pausegate::audit::{EventName, SlackMessage};

use super::{
    archive::files,
    traces::{files_under, places_of},
    *,
};
use crate::console::browser::Browser;

const SECRET: &str = "zebrafish";

fn erasing(archive: &str) -> Setup {
    let routes = format!(
        "[[routes]]\nname = 'all'\nchannel = '{APPROVALS}'\napprovers = ['{ALICE}']\nnotify = 'dm'"
    );
    let erasers = format!("audit.erasers = ['{}']\n{archive}", keys::AUDITOR);
    App::setup().routes(&routes).toml(&erasers)
}

fn request_about(text: &str) -> Value {
    json!({
        "summary": format!("Delete {text}"), "detail": text, "labels": {"customer": text},
        "action": {"tool": "delete", "args": {"customer": text}}, "checkpoint": text,
    })
}

/// A request that Alice decided and its agent acknowledged, each with `text`.
async fn finished(app: &App, request: Value, verb: &str, text: &str) -> String {
    let id = app.create(request).await;
    app.entry(&id, "card.posted").await;
    let verdict = json!({"revision": 1, "note": text});
    let path = format!("/v1/pauses/{id}/{verb}");
    app.operator().post(&path, verdict).await.expect(200);
    let ack = match verb {
        "approve" => json!({"outcome": "failed", "message": text}),
        _ => json!({}),
    };
    (app.use_claim(&app.claim(&id).await, "ack", ack).await).expect(200);
    app.closed_card(&id).await;
    id
}

async fn wait_posted(app: &App, count: usize) {
    eventually("the messages beside the cards", async || {
        (find(app, "event=slack.posted").await.len() >= count).then_some(())
    })
    .await;
}

async fn erase(app: &App, args: &[&str]) -> Output {
    let args = [
        &["audit", "erase"],
        args,
        &["--reason", "Ticket 7", "--yes"],
    ]
    .concat();
    app.cli(keys::AUDITOR, &args).await
}

#[tokio::test]
async fn a_request_is_erased_from_redis_the_archive_and_slack_and_the_log_still_verifies() {
    let app = erasing("archive = {url = 'archive', segment_entries = 4}");
    let app = app.replicas(2).start().await;
    let mut request = request_about(SECRET);
    request["requester"] = BOB.into();
    let id = finished(&app, request, "approve", SECRET).await;
    // The outcome in the thread, and the message to the requester.
    wait_posted(&app, 2).await;
    let other = finished(&app, request_about("halibut"), "deny", "halibut").await;
    eventually("a segment", async || {
        (state(&app).await["archived"].as_u64() >= Some(4)).then_some(())
    })
    .await;
    let everywhere = ["Slack", "audit", "pause", "stream", "text file"];
    assert_eq!(places_of(&app, SECRET).await, everywhere);
    export(&app, "before.jsonl", "").await;
    let chain_file = files(&app, ".jsonl.gz").await.remove(0);
    let locked = fs::read(&chain_file).unwrap();

    let shown = app
        .cli(keys::AUDITOR, &["audit", "erase", "--pause", &id])
        .await;
    let shown = shown.expect(0).stdout;
    assert!(shown.contains("Delete zebrafish") && shown.contains("Nothing was erased"));
    assert_eq!(places_of(&app, SECRET).await, everywhere);

    let said = erase(&app, &["--pause", &id]).await.expect(0).stdout;
    assert!(
        said.contains("Backups") && said.contains("append-only"),
        "{said}"
    );
    assert_eq!(places_of(&app, SECRET).await, [""; 0]);
    assert!(places_of(&app, "halibut").await.contains(&"denied".into()));
    assert_eq!(fs::read(&chain_file).unwrap(), locked);

    let (erasure, approval) = (
        app.entry(&id, "audit.erased").await,
        app.entry(&id, "pause.approved").await,
    );
    assert_eq!(
        (&erasure["note"], &erasure["actor"]["id"]),
        (&json!("Ticket 7"), &json!(keys::AUDITOR))
    );
    assert_eq!(
        (&approval["erased"], &approval["summary"]),
        (&erasure["id"], &Value::Null)
    );
    assert_eq!(
        (
            &approval["actor"]["slack_user"],
            &approval["details"]["approvers"]
        ),
        (&json!(ALICE), &json!([ALICE]))
    );
    let rows = app.auditor().list("/v1/requests?status=approved").await;
    assert_eq!(
        (&rows[0]["erased"], &rows[0]["summary"]),
        (&json!(true), &Value::Null)
    );
    for query in [
        format!("until={}", approval["at"].as_str().unwrap()),
        String::new(),
    ] {
        export(&app, "after.jsonl", &query).await;
        assert!(
            verify(&app, &["after.jsonl"])
                .await
                .expect(0)
                .stdout
                .contains("Erased")
        );
    }
    (verify(&app, &["after.jsonl", "--earlier", "before.jsonl"]).await).expect(0);

    erase(&app, &["--pause", &other]).await.expect(0);
    assert_eq!(places_of(&app, "halibut").await, [""; 0]);
}

#[tokio::test]
async fn it_is_for_erasers_alone_and_not_for_what_is_pending_or_owed() {
    let app = erasing("").start().await;
    let id = app.create(request_about(SECRET)).await;
    let asked = json!({"pause_id": id, "reason": "r"});
    for path in ["/v1/erasures", "/v1/erasures/preview"] {
        for client in [app.operator(), app.agent()] {
            client
                .post(path, asked.clone())
                .await
                .problem(403, "not_allowed");
        }
    }
    assert_eq!(
        find(&app, "event=decision.refused").await[0]["details"]["verb"],
        "erase"
    );
    assert!(
        erase(&app, &["--pause", &id])
            .await
            .expect(1)
            .stderr
            .contains("pending")
    );
    app.decide(&id, "approve").await;
    let owed = app.auditor().post("/v1/erasures", asked).await;
    assert!(
        owed.problem(409, "not_finished")["detail"]
            .to_string()
            .contains("owed")
    );
    (app.use_claim(&app.claim(&id).await, "ack", json!({})).await).expect(200);
    for (body, status, code) in [
        (json!({"pause_id": id}), 422, "invalid_request"),
        (
            json!({"pause_id": id, "person": ALICE, "reason": "r"}),
            422,
            "invalid_request",
        ),
        (
            json!({"person": "nobody@example.com", "reason": "r"}),
            422,
            "invalid_request",
        ),
        (
            json!({"pause_id": Ulid::generate(), "reason": "r"}),
            404,
            "not_found",
        ),
        (
            json!({"pause_id": id, "reason": "r", "expect": "0"}),
            409,
            "stale_revision",
        ),
    ] {
        app.auditor()
            .post("/v1/erasures", body)
            .await
            .problem(status, code);
    }
    assert!(find(&app, "event=audit.erased").await.is_empty());
}

#[tokio::test]
async fn a_person_loses_their_requests_and_their_name_and_others_keep_theirs() {
    let app = erasing("slack.remember_for = '1d'").start().await;
    app.wait_remembered(1).await;
    let mut theirs = request_about(SECRET);
    theirs["requester"] = "alice+ci@example.com".into();
    let about = finished(&app, request_about("Kim@example.org"), "deny", "no").await;
    let other = finished(&app, request_about("joakim@example.org"), "deny", "no").await;
    let asked = finished(&app, theirs, "deny", "no").await;

    erase(&app, &["--person", "kim@example.org"])
        .await
        .expect(0);
    assert!(app.entry(&about, "pause.requested").await["erased"].is_string());
    assert_eq!(places_of(&app, "Kim@").await, [""; 0]);
    assert!(app.entry(&other, "pause.denied").await["actor"]["name"].is_string());

    erase(&app, &["--person", "alice@example.com"])
        .await
        .expect(0);
    assert!(app.entry(&asked, "pause.requested").await["erased"].is_string());
    assert!(app.entry(&other, "pause.denied").await["actor"]["name"].is_null());
    let kept = app.entry(&other, "pause.requested").await;
    assert_eq!(kept["summary"], "Delete joakim@example.org");
    assert!(
        !json!(verified(&app, "").await)
            .to_string()
            .contains("alice@")
    );
}

#[tokio::test]
async fn it_outlasts_a_crash_and_an_outage_and_reaches_what_has_left_redis() {
    let archive = "retention = 1\narchive = {url = 'archive', segment_age = 1, keep_entries = 0}";
    let mut app = erasing(archive).start().await;
    let id = finished(&app, request_about(SECRET), "approve", SECRET).await;
    wait_posted(&app, 1).await;
    eventually("the pause to leave Redis", async || {
        let key = format!("{{pausegate}}:pause:{id}");
        (!redis::<bool>(&app, &["EXISTS", &key]).await).then_some(())
    })
    .await;
    eventually("its entries to leave Redis", async || {
        let now = state(&app).await;
        (now["trimmed"] == now["seq"]).then_some(())
    })
    .await;
    // As a replica leaves it that dies before it has listed its segment.
    for file in files(&app, ".text.jsonl.gz").await {
        fs::copy(&file, file.replace(".text.", "X.text.")).unwrap();
    }

    let unreadable = files(&app, ".text.jsonl.gz").await.remove(0);
    let unreadable =
        Path::new(&unreadable).with_file_name("000000000001-000000000099-X.text.jsonl.gz");
    fs::write(&unreadable, "?").unwrap();
    let asked = json!({"pause_id": id, "reason": "r"});
    let started = app.auditor().post("/v1/erasures", asked).await.expect(202);
    let path = format!("/v1/erasures/{}", started["id"].as_str().unwrap());
    let held_up = eventually("the trouble to show", async || {
        Some(app.auditor().get(&path).await.expect(200)).filter(|it| it["trouble"].is_string())
    })
    .await;
    assert_eq!(held_up["state"], "running");
    app.kill(0);
    fs::remove_file(unreadable).unwrap();
    app.restart(0).await;
    eventually("the end", async || {
        (app.auditor().get(&path).await.expect(200)["state"] == "done").then_some(())
    })
    .await;
    assert_eq!(places_of(&app, SECRET).await, [""; 0]);
    assert_eq!(
        of_event(&verified(&app, "").await, "audit.erasure_ended").len(),
        1
    );
}

#[tokio::test]
async fn erasures_race_with_writers_sealing_and_archiving() {
    let archive = "archive = {url = 'archive', segment_entries = 7, keep_entries = 10}";
    let routes = "[[routes]]\nname = 'all'\nauto = 'approve'";
    let app = erasing(archive).routes(routes).replicas(2).start().await;
    let writers = (0..3).map(async |_| {
        for _ in 0..3 {
            app.create(request_about("halibut")).await;
            let id = app.create(request_about(SECRET)).await;
            (app.use_claim(&app.claim(&id).await, "ack", json!({})).await).expect(200);
            erase(&app, &["--pause", &id]).await.expect(0);
        }
    });
    futures::future::join_all(writers).await;
    eventually("a late segment's text to go", async || {
        places_of(&app, SECRET).await.is_empty().then_some(())
    })
    .await;
    let entries = verified(&app, "").await;
    let kept = of_event(&entries, "pause.requested").into_iter();
    assert_eq!(
        kept.filter(|it| it["summary"] == "Delete halibut").count(),
        9
    );
}

#[tokio::test]
async fn the_console_shows_what_would_go_and_a_later_card_stops_quoting_the_denial() {
    let app = erasing("").start().await;
    let id = finished(&app, request_about("halibut"), "deny", SECRET).await;
    let again = app.create(request_about("halibut")).await;
    assert!(app.card(&again).await.visible_text().contains(SECRET));
    app.entry(&again, "card.posted").await;

    let (path, operator) = (
        format!("/console/pauses/{id}"),
        Browser::of(&app, keys::OPERATOR).await,
    );
    operator.get(&path).await.lacks("Erase its text");
    let form = format!("/console/audit/erase?what={id}");
    operator.get(&form).await.status(403).lacks("halibut");

    let eraser = Browser::of(&app, keys::AUDITOR).await;
    let preview = eraser
        .follow(&eraser.get(&path).await, "Erase its text")
        .await;
    preview.says(&["What would go", "Delete halibut", "Out of reach", "Backups"]);
    eraser
        .press(&preview, "Erase for good", &[("reason", "Ticket 7")])
        .await;
    let erasure = app.entry(&id, "audit.erased").await["id"].take();
    let status = format!("/console/audit/erase/{}", erasure.as_str().unwrap());
    eventually("the text to go", async || {
        let is_done = eraser
            .get(&status)
            .await
            .text()
            .contains("The text is erased");
        (is_done && places_of(&app, SECRET).await.is_empty()).then_some(())
    })
    .await;
    eraser
        .get(&path)
        .await
        .says(&["text was erased", "Denied"])
        .lacks("halibut");
    assert_eq!(app.pause(&again).await["status"], "pending");
}

#[tokio::test]
async fn it_reaches_the_summaries_behind_the_list_of_requests() {
    let archive = "archive = {url = 'archive', text_url = 'unlocked', segment_entries = 1000}";
    let app = erasing(archive).start().await;
    let id = finished(&app, request_about(SECRET), "deny", "no").await;
    let routine = (0..1000).map(|_| {
        Entry::new(
            EventName::MessageListed,
            Actor::system(),
            Surface::Api,
            Time::now(),
        )
    });
    journal(&app, routine).await;
    let search = format!("/v1/requests?text={SECRET}&routine=false");
    assert_eq!(app.auditor().list(&search).await.len(), 1);
    let is_summary = |file: &std::path::PathBuf| file.to_string_lossy().contains("summaries");
    eventually("the summary", async || {
        files_under(&app.dir().join("unlocked"))
            .into_iter()
            .find(is_summary)
    })
    .await;

    erase(&app, &["--pause", &id]).await.expect(0);
    assert!(app.auditor().list(&search).await.is_empty());
    assert!(!app.dir().join("archive/text").exists());
}

#[tokio::test]
async fn it_looks_again_for_text_that_was_on_its_way_and_names_a_message_that_slack_keeps() {
    let app = erasing("").start().await;
    let id = finished(&app, request_about("halibut"), "deny", "no").await;
    let stray = SlackMessage {
        channel: "C0GONE".into(),
        ts: "1.1".into(),
    };
    let late = |slack_message| Entry {
        pause_id: id.parse().ok(),
        summary: Some(SECRET.into()),
        slack_message,
        ..Entry::new(
            EventName::RefusalRepeated,
            Actor::system(),
            Surface::Api,
            Time::now(),
        )
    };
    journal(&app, [late(Some(stray))]).await;
    let said = erase(&app, &["--pause", &id]).await.expect(0).stdout;
    assert!(said.contains("- Slack message 1.1 in C0GONE"), "{said}");
    journal(&app, [late(None)]).await;
    assert_eq!(places_of(&app, SECRET).await, ["audit"]);

    const LATER: &str = "{pausegate}:queue:scheduled";
    eventually("both erasures to be checked", async || {
        redis::<()>(&app, &["ZUNIONSTORE", LATER, "1", LATER, "WEIGHTS", "0"]).await;
        let notes: Vec<String> = redis(&app, &["KEYS", "*:note:erasure*"]).await;
        notes.is_empty().then_some(())
    })
    .await;
    assert_eq!(places_of(&app, SECRET).await, [""; 0]);
    let erasures = find(&app, "event=audit.erased").await;
    assert_eq!(erasures[1]["details"]["erasure"], erasures[0]["id"]);
    let path = format!("/v1/erasures/{}", erasures[0]["id"].as_str().unwrap());
    assert_eq!(app.auditor().get(&path).await.expect(200)["state"], "done");
    verified(&app, "").await;
}

#[tokio::test]
async fn an_erased_request_keeps_its_idempotency_key() {
    for record in ["", "record = 'brief'"] {
        let routes = format!("[[routes]]\nname = 'all'\nauto = 'approve'\n{record}");
        let app = erasing("").routes(&routes).start().await;
        let mut request = request_about(SECRET);
        request["run_id"] = "r".into();
        let agent = app.agent().header("idempotency-key", "k");
        let first = agent.post("/v1/pauses", request.clone()).await.expect(201);
        let id = first["id"].as_str().unwrap();
        (app.use_claim(&app.claim(id).await, "ack", json!({})).await).expect(200);
        erase(&app, &["--pause", id]).await.expect(0);

        let again = agent.post("/v1/pauses", request).await.expect(200);
        assert_eq!(
            (&again["id"], &again["handback"]["state"]),
            (&first["id"], &json!("done"))
        );
        assert_eq!(places_of(&app, SECRET).await, [""; 0]);
    }
}
