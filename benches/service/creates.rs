//! Durable creates a second.

use std::process::{Command, Stdio};

use crate::{
    harness::*,
    load::{self, CONNECTIONS, percentile},
    rig::{self, Rig, Server},
};

pub const ROUNDS: usize = 3;
const CREATES: usize = 30_000;
/// Holding this lease keeps every replica from sealing.
const SEALING_LEASE: &str = "{pausegate}:holder:audit-sealer";

pub async fn set_rate() -> f64 {
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &["--appendfsync", "always"])
        .await
        .unwrap();
    let args = format!(
        "-h 127.0.0.1 -p {} -c {CONNECTIONS} -d 1024 -n 100000 -r 1000000 -t set --csv",
        redis.port().unwrap()
    );
    let run = |program| Command::new(program).args(args.split(' ')).output();
    let output = run("redis-benchmark")
        .or_else(|_| run("valkey-benchmark"))
        .unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    table
        .lines()
        .last()
        .and_then(|row| row.split('"').nth(3)?.parse().ok())
        .expect("a rate")
}

/// The rate, and how many audit entries were still unsealed at its end.
async fn create_rate(replicas: usize, sealing: bool) -> (f64, f64) {
    let mut rig = Rig::start(rig::setup().replicas(replicas)).await;
    if !sealing {
        rig.servers.clear();
        let take = ["SET", SEALING_LEASE, "the benchmark"];
        let keep = ["ZREM", "{pausegate}:lapsing", SEALING_LEASE];
        for command in [take, keep] {
            rig.app.redis().command::<()>(&command).await.unwrap();
        }
        rig.launch().await;
    }
    let rate = load::flood(&rig.ports, CREATES, rig::plain_create).await;
    let unsealed: f64 = rig
        .app
        .redis()
        .command(&["XLEN", "{pausegate}:audit:unsealed"])
        .await
        .unwrap();
    assert_eq!(rig.app.metric("pausegate_pending").await, CREATES as f64);
    assert!(
        sealing || unsealed >= 0.9 * CREATES as f64,
        "sealing was not held off"
    );
    (rate, unsealed)
}

pub fn median_and_range(rates: &[f64]) -> String {
    let [low, median, high] = [0, 50, 100].map(|percent| percentile(rates.to_vec(), percent));
    format!("{median:.0} ({low:.0} to {high:.0})")
}

pub async fn beside_redis() {
    let (mut sets, mut creates, mut unsealed) = (Vec::new(), Vec::new(), 0f64);
    for _ in 0..ROUNDS {
        sets.push(set_rate().await);
        let (rate, behind) = create_rate(1, true).await;
        creates.push(rate);
        unsealed = unsealed.max(behind);
    }
    println!(
        "| `redis-benchmark` SETs a second | {} |",
        median_and_range(&sets)
    );
    let share = 100.0 * percentile(creates.clone(), 50) / percentile(sets, 50);
    println!(
        "| creates a second | {}: {share:.0}% of the SET rate; at most {unsealed} entries unsealed at the end |",
        median_and_range(&creates)
    );
}

pub async fn with_and_without_sealing() {
    for replicas in [1, 3] {
        let (mut without, mut with) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            without.push(create_rate(replicas, false).await.0);
            with.push(create_rate(replicas, true).await.0);
        }
        let (without, with) = (median_and_range(&without), median_and_range(&with));
        println!(
            "| creates a second, {replicas} replica(s) | {without} without sealing, {with} with |"
        );
    }
}

pub async fn of_the_peer() {
    const TASKS: usize = 1000;
    let Some(program) = std::env::var_os("AWAITHUMANS") else {
        return println!("| awaithumans | not measured: scripts/bench installs it |");
    };
    let (home, port) = (
        tempfile::tempdir().unwrap(),
        pausegate_sandbox::free_port().unwrap(),
    );
    let mut dev = Command::new(program);
    dev.args(["dev", "--host", "127.0.0.1", "--port", &port.to_string()])
        .current_dir(&home);
    dev.env_clear()
        .env("HOME", home.path())
        .env("AWAITHUMANS_ADMIN_API_TOKEN", "benchmark");
    let server = Server(
        dev.stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("awaithumans", async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port))
            .await
            .ok()
    })
    .await;

    let (rate, failed) = load::try_flood(&[port], TASKS, |n| {
        let task = json!({
            "task": "Delete 1,204 rows from invoices", "payload": {"state": "x".repeat(830)},
            "payload_schema": {"type": "object"}, "response_schema": {"type": "object"},
            "timeout_seconds": 86_400, "idempotency_key": n.to_string(),
        });
        load::request(
            "POST",
            "/api/tasks",
            "Authorization: Bearer benchmark\r\n",
            &task.to_string(),
        )
    })
    .await;
    let memory = crate::memory::resident_mb(&server);
    println!(
        "| awaithumans creates a second | {rate:.0}, in {memory:.0} MB; {failed} of {TASKS} failed |"
    );
}
