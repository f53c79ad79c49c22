//! A team's calls, a fortnight of them in minutes. `scripts/soak` runs it.
//!
//! The settings are the shipped ones, but for two that go by the wall clock, which the soak cannot
//! speed up: cards are posted without Slack's pace, and grants are given for seconds, not hours. An
//! engineer also waits for the outcome in a card's thread, so that posts never pile up.

mod calls;
mod session;

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{BufRead, BufReader},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::task::JoinSet;
use ulid::Ulid;

use self::session::{Engineer, Tally, text_of};
use crate::{harness::*, rig::Rig};

const KEYS: usize = 40;
const CALLS_A_DAY: f64 = 80_000.0;
const MIB: f64 = 1024.0 * 1024.0;
/// The share of `maxmemory` by which a later tenth's mean may exceed that of the second.
const FLAT_WITHIN: f64 = 1.0 / 32.0;

fn setting(name: &str) -> usize {
    let value = std::env::var(name).expect("run this with scripts/soak");
    value.parse().expect("give a whole number")
}

fn key_name(number: usize) -> String {
    format!("engineer-{number:02}")
}

async fn start(megabytes: usize) -> Rig {
    let shipped = include_str!("../../../manifests/kubernetes/with-redis/redis.conf");
    let mut options = Vec::new();
    for (name, value) in shipped.lines().filter_map(|line| line.split_once(' ')) {
        if name != "#" {
            options.extend([format!("--{name}"), value.replace('"', "")]);
        }
    }
    options.extend(["--maxmemory".into(), format!("{megabytes}mb")]);
    let policy = (pausegate_agent::hook::STARTER_POLICY)
        .replace(r#"key == "coding-agent""#, r#"key.startsWith("engineer-")"#);
    let setup = App::setup()
        .without("redis")
        .toml("slack.remember_for = '24h'\narchive.url = 'archive'")
        .routes(&policy)
        .redis_args(&Vec::from_iter(options.iter().map(String::as_str)))
        .replicas(2);
    Rig::start((0..KEYS).fold(setup, |it, n| it.key(&key_name(n), "agent", None))).await
}

/// Samples Redis's memory until all calls are made, and gives the mean of each tenth of them.
async fn watch_memory(app: &App, begun: &AtomicUsize, calls: usize) -> Vec<f64> {
    println!("| Calls | Seconds | Redis's mean, MiB | Its peak, MiB | Most unsealed entries |");
    println!("|---|---|---|---|---|");
    let (started, mut means) = (Instant::now(), Vec::new());
    for tenth in 1..=10 {
        let (goal, mut samples, mut unsealed) = (calls * tenth / 10, Vec::new(), 0u64);
        while samples.is_empty() || begun.load(Ordering::Relaxed) < goal {
            tokio::time::sleep(Duration::from_millis(200)).await;
            let info: redis::InfoDict = app.redis().command(&["INFO", "memory"]).await.unwrap();
            let bytes = |name| info.get::<f64>(name).unwrap();
            samples.push(bytes("used_memory") - bytes("mem_not_counted_for_evict"));
            let journal = ["XLEN", "{pausegate}:audit:unsealed"];
            unsealed = unsealed.max(app.redis().command(&journal).await.unwrap());
        }
        let mean = samples.iter().sum::<f64>() / samples.len() as f64;
        let peak = samples.iter().copied().fold(0.0, f64::max);
        let seconds = started.elapsed().as_secs();
        println!(
            "| {goal} | {seconds} | {:.1} | {:.1} | {unsealed} |",
            mean / MIB,
            peak / MIB
        );
        means.push(mean);
    }
    means
}

/// Says where Redis's memory is, by the start of the keys' names.
async fn print_largest(app: &App) {
    const MEASURE: &str = "local sizes, rows = {}, {}
        for _, key in ipairs(redis.call('KEYS', '*')) do
          local kind, part = string.match(key, '}:([^:]*):?([^:]*)')
          if kind == 'audit' or kind == 'queue' or kind == 'note' then kind = kind .. ':' .. part end
          sizes[kind] = (sizes[kind] or 0) + redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0)
        end
        for kind, size in pairs(sizes) do rows[#rows + 1] = {size, kind} end
        return rows";
    let mut sizes: Vec<(u64, String)> = app.redis().command(&["EVAL", MEASURE, "0"]).await.unwrap();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let largest =
        (sizes.iter().take(12)).map(|(bytes, kind)| format!("{kind} {} KiB", bytes >> 10));
    println!("Largest in Redis: {}.", Vec::from_iter(largest).join(", "));
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Exports the log, and says what is wrong with it.
async fn check_export(app: &App, made: &[Ulid]) -> Vec<String> {
    let jwks = app.anonymous().get("/.well-known/jwks.json").await;
    fs::write(app.dir().join("jwks.json"), &jwks.bytes).unwrap();
    let (path, mut failures) = (app.dir().join("audit.jsonl"), Vec::new());
    let mut export = app.cli_command(keys::AUDITOR, &["audit", "export"]);
    export.stdout(File::create(&path).unwrap());
    let verify = ["audit", "verify", "audit.jsonl", "--jwks", "jwks.json"];
    for mut command in [export, app.cli_command(keys::AUDITOR, &verify)] {
        if !command.status().unwrap().success() {
            failures.push(format!("{:?} failed", Vec::from_iter(command.get_args())));
        }
    }
    // For each call, how many entries have its decision, and how many its outcome.
    let mut found: HashMap<_, _> = made.iter().map(|id| (*id, (0, 0))).collect();
    for line in BufReader::new(File::open(path).unwrap()).lines() {
        let line = line.unwrap();
        let id = text_of(&line, r#""pause_id":""#).and_then(|id| id.parse::<Ulid>().ok());
        let Some((decisions, outcomes)) = id.and_then(|id| found.get_mut(&id)) else {
            continue;
        };
        match text_of(&line, r#""event":""#) {
            Some("pause.approved" | "pause.denied") => *decisions += 1,
            Some("handback.done" | "handback.reported") if line.contains(r#""outcome":""#) => {
                *outcomes += 1
            }
            _ => {}
        }
    }
    let whole = found.values().filter(|counts| **counts == (1, 1)).count();
    println!("The export has the decision and the outcome of {whole} calls, once each.");
    if whole != made.len() {
        failures.push(format!(
            "the export lacks or repeats {} calls",
            made.len() - whole
        ));
    }
    failures
}

pub async fn run() {
    let (calls, megabytes) = (setting("SOAK_CALLS"), setting("SOAK_MEGABYTES"));
    let (rig, begun) = (start(megabytes).await, Arc::new(AtomicUsize::new(0)));
    let (app, sources) = (&rig.app, Arc::new(calls::Sources::read()));
    let mut engineers = JoinSet::new();
    for number in 0..KEYS {
        let engineer = Engineer::new(number, &rig, sources.clone()).await;
        engineers.spawn(engineer.work(begun.clone(), calls));
    }
    let (means, tallies) = tokio::join!(watch_memory(app, &begun, calls), engineers.join_all());
    let tally = tallies.into_iter().fold(Tally::default(), Tally::plus);
    println!("\nCalls: {:?}.", tally.counts);
    print_largest(app).await;

    let chain = app.auditor().get("/v1/audit/checkpoint").await.expect(200);
    let share = chain["archived"].as_f64().unwrap() / chain["seq"].as_f64().unwrap();
    let in_archive = bytes_in(&app.dir().join("archive")) as f64 / (calls as f64 * share);
    let in_redis = (means[9] - means[1]) / (calls as f64 * 0.8);
    println!("\n| Growth | Bytes a call | MiB for {CALLS_A_DAY} calls a day |\n|---|---|---|");
    for (place, bytes) in [
        ("Redis, after the first tenth", in_redis),
        ("The archive", in_archive),
    ] {
        println!(
            "| {place} | {bytes:.1} | {:.2} |",
            bytes * CALLS_A_DAY / MIB
        );
    }
    println!();

    let mut failures = check_export(app, &tally.made).await;
    if let Some(first) = tally.refusals.first() {
        failures.push(format!(
            "{} were refused, the first with {first}",
            tally.refusals.len()
        ));
    }
    for kind in session::KINDS
        .iter()
        .filter(|it| !tally.counts.contains_key(*it))
    {
        failures.push(format!("no call was {kind}"));
    }
    let rise = (means[2..].iter().copied().fold(0.0, f64::max) - means[1]) / MIB;
    let allowed = FLAT_WITHIN * megabytes as f64;
    if rise > allowed {
        failures.push(format!(
            "Redis grew by {rise:.1} MiB, and flat is within {allowed:.1}"
        ));
    }
    if share == 0.0 {
        failures.push("nothing reached the archive".into());
    }
    assert!(
        failures.is_empty(),
        "the soak failed:\n{}",
        failures.join("\n")
    );
    println!("The soak passed.");
}
