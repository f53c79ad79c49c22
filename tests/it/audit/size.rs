//! What the log takes in Redis, and how long the archive keeps it.

use super::{
    archive::{archiving, bytes_in_redis, files, wait_trimmed},
    *,
};

/// About 20 KB that cannot be compressed to less than half.
fn large_entry(n: i64) -> Entry {
    let mut random = fastrand::Rng::with_seed(n as u64);
    let note = std::iter::repeat_with(|| random.alphanumeric()).take(20_000);
    Entry {
        note: Some(note.collect()),
        ..past_entry(n)
    }
}

#[tokio::test]
async fn large_entries_leave_redis_by_their_bytes_with_no_setting() {
    let mut app = archiving("segment_age = '36000d'").prepare().await;
    // A sixteenth of this is less than the entries take.
    redis::<()>(&app, &["CONFIG", "SET", "maxmemory", "16mb"]).await;
    journal(&app, (0..90).map(large_entry)).await;
    app.restart(0).await;
    eventually("Redis to be trimmed", async || {
        (state(&app).await["trimmed"].as_u64() >= Some(70)).then_some(())
    })
    .await;
    assert!(bytes_in_redis(&app).await < 1 << 20);
    let found = find(&app, "limit=500").await;
    assert_eq!(found[33]["note"], large_entry(33).note.unwrap());
}

#[tokio::test]
async fn the_bytes_that_are_counted_include_the_index_of_many_sessions() {
    let mut app = archiving("segment_age = '36000d'").prepare().await;
    let entries = (0..1000).map(|n| Entry {
        pause_id: Some(Ulid::from_parts(1, n as u128)),
        run_id: Some(format!("session-{n}")),
        actor: Actor::new(ActorKind::Key, format!("engineer-{}", n % 40)),
        ..past_entry(n)
    });
    journal(&app, entries).await;
    app.restart(0).await;
    assert!(state(&app).await["seq"].as_u64() >= Some(1000));
    let counted: f64 = redis(&app, &["HGET", "{pausegate}:audit:base", "bytes"]).await;
    let share = counted / bytes_in_redis(&app).await as f64;
    assert!((0.75..1.25).contains(&share), "{share}");
}

#[tokio::test]
async fn a_listing_is_small_and_a_pause_is_read_from_its_own_segments_alone() {
    let setup = archiving("segment_entries = 100, segment_age = '36000d', keep_bytes = 0");
    let mut app = setup.prepare().await;
    let pause = |n: i64| Ulid::from_parts(hour(n).millis() as u64, 1);
    let entries = (0..400).map(|n| Entry {
        pause_id: Some(pause(if n == 350 { 120 } else { n })),
        ..past_entry(n)
    });
    journal(&app, entries).await;
    app.restart(0).await;
    wait_trimmed(&app, 400).await;
    let all = ["ZRANGE", "{pausegate}:audit:archived", "0", "-1"];
    for listing in redis::<Vec<String>>(&app, &all).await {
        assert!(listing.len() < 500, "{listing}");
    }
    let counted = ["HGET", "{pausegate}:audit:base", "bytes"];
    assert_eq!(redis::<i64>(&app, &counted).await, 0);

    let indexes = files(&app, ".index.json.gz").await;
    for other in [0, 2] {
        std::fs::remove_file(&indexes[other]).unwrap();
    }
    let found = find(&app, &format!("pause_id={}", pause(120))).await;
    assert_eq!(seqs(&found), [121, 351]);
}

#[tokio::test]
async fn keep_for_removes_whole_old_segments_and_the_chain_says_so() {
    let settings = "segment_entries = 50, segment_age = '36000d'";
    let mut app = with_past(archiving(settings), 120).await;
    eventually("two segments", async || {
        (state(&app).await["archived"] == 100).then_some(())
    })
    .await;
    export(&app, "before.jsonl", "").await;
    // Between the last entries of the first segment and those of the second.
    let keep_for = Time::now().since(hour(75)).as_secs();
    let archive = format!("archive = {{url = 'archive', {settings}, keep_for = {keep_for}}}");
    app.terminate(0).await;
    app.rewrite_config(|setup| setup.toml(&archive));
    app.restart(0).await;
    eventually("the first segment to go", async || {
        let listed: u64 = redis(&app, &["ZCARD", "{pausegate}:audit:archived"]).await;
        (listed == 1).then_some(())
    })
    .await;

    assert_eq!(state(&app).await["removed"], 50);
    assert_eq!(files(&app, ".gz").await.len(), 2);
    assert_eq!(files(&app, ".text.jsonl.gz").await.len(), 1);
    for query in ["since=2019-01-01", ""] {
        assert_eq!(seqs(&verified(&app, query).await), Vec::from_iter(51..=122));
    }
    let said = verify(&app, &["verified.jsonl", "--earlier", "before.jsonl"]).await;
    said.expect(0);
    let noted = &find(&app, "event=audit.removed").await[0]["details"];
    assert_eq!((&noted["first"], &noted["last"]), (&json!(1), &json!(50)));
    assert_eq!(find(&app, "limit=500&order=newest").await.len(), 72);
    assert!(verified(&app, "until=2020-01-02").await.is_empty());
}
