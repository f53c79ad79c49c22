//! The audit log: its entries, the chain, search, export and the archive.

mod archive;
mod durability;
mod entries;
mod erasure;
mod export;
mod names;
mod requests;
mod search;
mod size;
mod summaries;
mod tampering;
mod timestamps;
mod traces;

use pausegate::audit::{ActionRecord, Actor, ActorKind, Entry, Lines, Surface};
use pausegate_wire::time::Time;
use ulid::Ulid;

use crate::harness::*;

const JOURNAL: &str = "{pausegate}:audit:unsealed";
const SEALER_LEASE: &str = "{pausegate}:holder:audit-sealer";
const HOUR: i64 = 3_600_000;

/// `hours` after the start of 2020.
fn hour(hours: i64) -> Time {
    Time::from_millis(1_577_836_800_000 + hours * HOUR)
}

/// The `n`th entry of a past with one an hour, in which each 17th is three hours late.
fn past_entry(n: i64) -> Entry {
    let event = ["pause.requested", "pause.approved", "handback.done"][n as usize % 3];
    let actor = Actor::new(ActorKind::Slack, format!("U{}", n % 7));
    let at = hour(if n % 17 == 16 { n - 3 } else { n });
    Entry {
        pause_id: Some(Ulid::from_parts(1, n as u128 / 3)),
        run_id: Some(format!("run \"{}\"", n % 40)),
        action: Some(ActionRecord {
            tool: format!("tool-{}", n / 100),
            args: None,
            digest: "d".into(),
        }),
        ..Entry::new(event.to_owned().into(), actor, Surface::Slack, at)
    }
}

/// Puts entries in the journal as a replica would.
async fn journal(app: &App, entries: impl IntoIterator<Item = Entry>) {
    let store = app.store();
    let mut commit = store.commit();
    entries.into_iter().for_each(|entry| commit.audit(&entry));
    commit.apply().await.unwrap().or_fail().unwrap();
}

/// An installation whose log has `count` entries of the past, and then `policy.loaded`.
pub async fn with_past(setup: Setup, count: i64) -> App {
    let mut app = setup.prepare().await;
    journal(&app, (0..count).map(past_entry)).await;
    for replica in 0..app.replica_count() {
        app.restart(replica).await;
    }
    app
}

async fn redis<T: redis::FromRedisValue>(app: &App, words: &[&str]) -> T {
    app.redis().command(words).await.unwrap()
}

/// From now on only reads seal.
async fn hold_sealing(app: &App) {
    redis::<()>(app, &["SET", SEALER_LEASE, "a test"]).await;
}

async fn find(app: &App, query: &str) -> Vec<Value> {
    app.auditor().list(&format!("/v1/audit?{query}")).await
}

async fn state(app: &App) -> Value {
    app.auditor().get("/v1/audit/checkpoint").await.expect(200)
}

fn seqs(entries: &[Value]) -> Vec<u64> {
    entries
        .iter()
        .map(|it| it["seq"].as_u64().unwrap())
        .collect()
}

/// Saves an export and the keys in the scratch folder, and gives the export's entries.
async fn export(app: &App, file: &str, query: &str) -> Vec<Value> {
    let reply = app
        .auditor()
        .get(&format!("/v1/audit/export?{query}"))
        .await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    std::fs::write(app.dir().join(file), &reply.bytes).unwrap();
    let keys = app.anonymous().get("/.well-known/jwks.json").await;
    std::fs::write(app.dir().join("jwks.json"), keys.bytes).unwrap();
    let (mut lines, mut entries) = (Lines::new(&*reply.bytes), Vec::new());
    while let Some(line) = lines.next_whole().unwrap() {
        entries.push(serde_json::from_str::<Value>(&line).unwrap());
    }
    entries.retain(|line| line.get("seq").is_some());
    entries
}

/// What `zcat` makes of a file.
fn zcat(file: impl AsRef<std::path::Path>) -> String {
    let file = std::fs::File::open(file).unwrap();
    std::io::read_to_string(flate2::read::MultiGzDecoder::new(file)).unwrap()
}

/// The bytes with one bit changed, a quarter of the way in.
fn flipped(mut bytes: Vec<u8>) -> Vec<u8> {
    let place = bytes.len() / 4;
    bytes[place] ^= 1;
    bytes
}

/// Runs with no address and no token.
async fn verify(app: &App, args: &[&str]) -> Output {
    let mut command = pausegate(&[&["audit", "verify", "--jwks", "jwks.json"], args].concat());
    Process::spawn(command.current_dir(app.dir()))
        .finish()
        .await
}

/// The entries of an export that has passed `verify`.
async fn verified(app: &App, query: &str) -> Vec<Value> {
    let entries = export(app, "verified.jsonl", query).await;
    verify(app, &["verified.jsonl"]).await.expect(0);
    entries
}

fn of_event<'e>(entries: &'e [Value], event: &str) -> Vec<&'e Value> {
    entries.iter().filter(|it| it["event"] == event).collect()
}
