//! The doctor's checks of Redis.

use crate::{
    config::Config,
    doctor::report::Report,
    store::{Persistence, ServerFacts, Store, StoreError},
};

/// Gives the store, unless it cannot be used at all.
pub(super) async fn check(config: &Config, report: &mut Report) -> Option<Store> {
    let opened = async {
        let store = Store::new(config)?;
        Ok((store.check_fitness().await?, store))
    };
    match opened.await {
        Ok((facts, store)) => {
            check_settings(&facts, report);
            check_persistence(facts.persistence, store.min_replicas(), report);
            check_writing(&store, &facts, report).await;
            return Some(store);
        }
        Err(error @ StoreError::Unavailable(_)) => report.fail(
            "Redis",
            format!("{error}. Start it, or correct redis.url and its password"),
        ),
        Err(error) => report.fail("Redis", error),
    }
    None
}

fn check_settings(facts: &ServerFacts, report: &mut Report) {
    report.ok("Redis", format!("version {}", facts.version));
    match facts.eviction_policy.as_str() {
        policy if facts.may_evict_records() => report.warn(
            "Redis",
            format!("{policy} can drop pauses: set maxmemory-policy noeviction"),
        ),
        "noeviction" => report.ok("Redis", "it evicts nothing"),
        policy => report.ok(
            "Redis",
            format!("{policy} evicts only keys that are safe to lose"),
        ),
    }
    if facts.is_full {
        report.fail("Redis", StoreError::Full);
    }
}

fn check_persistence(persistence: Persistence, min_replicas: u32, report: &mut Report) {
    match persistence {
        Persistence::BeforeAnswering => report.ok("Redis", "each change is on disk before it is acknowledged"),
        _ if min_replicas > 0 => report.ok("Redis", "each change is on a replica before it is acknowledged"),
        Persistence::Unknown => report.warn("Redis", "it will not tell its fsync policy. Check that it is `appendfsync always`, or a power cut can lose decisions"),
        Persistence::LaterOrNever(lines) => report.warn("Redis", format!("redis.allow_data_loss is set, so a restart or a power cut can lose decisions: set {lines} in redis.conf")),
    }
}

async fn check_writing(store: &Store, facts: &ServerFacts, report: &mut Report) {
    let min_replicas = store.min_replicas();
    match store.try_wait().await {
        Ok(()) => report.ok("Redis", "it takes WAIT, which redis.min_replicas needs"),
        Err(error) if min_replicas == 0 => report.warn(
            "Redis",
            format!("WAIT failed, so redis.min_replicas must stay at 0. {error}"),
        ),
        Err(error) => {
            let problem = "WAIT failed, so no change can be confirmed for redis.min_replicas";
            return report.fail("Redis", format!("{problem}. {error}"));
        }
    }
    if facts.replicas < min_replicas {
        let (has, hint) = (facts.replicas, "attach more, or lower redis.min_replicas");
        return report.fail(
            "Redis",
            format!("it has {has} of {min_replicas} replicas: {hint}"),
        );
    }
    if store.needs_upgrade().await.unwrap_or(false) {
        return report.warn(
            "Redis",
            "its data has not been upgraded yet, so no change was tried. `pausegate serve` upgrades it",
        );
    }
    match store.try_commit().await {
        Ok(()) => report.ok("Redis", "a trial change was stored"),
        Err(error) => report.fail("Redis", format!("a trial change failed. {error}")),
    }
}
