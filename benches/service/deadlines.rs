//! How late rejections come.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::{
    harness::*,
    load::{self, percentile},
    rig::{self, Rig},
};

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

async fn expired(rig: &Rig, count: usize) -> Vec<Value> {
    while rig.app.metric("pausegate_pending").await > 0.0 {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    let expired = rig
        .app
        .agent()
        .list("/v1/pauses?status=expired&limit=500")
        .await;
    assert_eq!(expired.len(), count);
    expired
}

/// In milliseconds, by Redis's clock.
fn longest_lag(pauses: &[Value], since: impl Fn(&Value) -> Timestamp) -> f64 {
    let lag = |pause: &Value| {
        time(&pause["decision"]["at"])
            .duration_since(since(pause))
            .as_millis_f64()
    };
    percentile(pauses.iter().map(lag).collect(), 100)
}

pub async fn all_at_once() {
    const COUNT: usize = 10_000;
    let rig = Rig::start(rig::setup()).await;
    let deadline = Instant::now() + Duration::from_secs(10);
    load::flood(&rig.ports, COUNT, move |_| {
        rig::create("billing", (deadline - Instant::now()).as_secs_f64())
    })
    .await;
    tokio::time::sleep_until(deadline.into()).await;

    let pauses = expired(&rig, COUNT).await;
    let deadlines = || pauses.iter().map(|pause| time(&pause["expires_at"]));
    let (first, last) = (deadlines().min().unwrap(), deadlines().max().unwrap());
    let (window, lag) = (
        last.duration_since(first).as_millis(),
        longest_lag(&pauses, |_| first) / 1e3,
    );
    println!("| 10,000 deadlines within {window} ms | all rejected {lag:.2} s after the first |");
}

pub async fn without_events() {
    const COUNT: usize = 200;
    let mut rig = Rig::start(rig::setup().toml("redis.expiry_events = false")).await;
    let fill = "for n = 1, 100000 do redis.call('SET', 'other:' .. n, 1, 'EX', 3600) end";
    rig.app
        .redis()
        .command::<()>(&["EVAL", fill, "0"])
        .await
        .unwrap();
    load::flood(&rig.ports, COUNT, |n| {
        rig::create("billing", 0.01 + n as f64 / 50.0)
    })
    .await;
    let lag = longest_lag(&expired(&rig, COUNT).await, |pause| {
        time(&pause["expires_at"])
    });
    println!(
        "| latest rejection, among 100,000 other TTL keys with notifications off | {lag:.0} ms after its deadline |"
    );

    load::flood(&rig.ports, COUNT, |_| rig::create("billing", 1.0)).await;
    rig.servers.clear();
    tokio::time::sleep(Duration::from_secs(2)).await;
    let restarted = Timestamp::now();
    rig.launch().await;
    let lag = longest_lag(&expired(&rig, 2 * COUNT).await, |_| restarted);
    println!(
        "| latest rejection of {COUNT} that fell due while no replica ran | {lag:.0} ms after the start |"
    );
}
