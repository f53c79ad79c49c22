//! Seals the audit log just behind its writers, and archives it.

use std::time::{Duration, Instant};

use metrics::gauge;
use tokio::time::{sleep, timeout};
use ulid::Ulid;

use crate::{
    base::backoff,
    gate::{Gate, audit::Error},
    store::StoreError,
};

/// How long entries gather, so that they are sealed in batches.
const GATHER: Duration = Duration::from_millis(100);
/// How often to look for what other replicas wrote.
const LOOK_EVERY: Duration = Duration::from_millis(500);
const SEALER_LEASE: Duration = Duration::from_secs(2);
const ARCHIVE_EVERY: Duration = Duration::from_secs(1);
const ARCHIVER_LEASE: Duration = Duration::from_secs(15);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(60);

/// Runs until the gate is stopping.
pub async fn run(gate: Gate) {
    let holder = Ulid::generate().to_string();
    let work = async { tokio::join!(keep_sealing(&gate, &holder), keep_archiving(&gate, &holder)) };
    gate.stopping().run_until_cancelled(work).await;
    let hand_over = async {
        let _ = seal(&gate, &holder, false).await;
        for lease in ["audit-sealer", "audit-archiver"] {
            let _ = gate
                .store()
                .hold_lease(lease, &holder, Duration::ZERO)
                .await;
        }
    };
    let _ = timeout(Duration::from_secs(1), hand_over).await;
}

async fn keep_sealing(gate: &Gate, holder: &str) {
    let mut commits = gate.store().commits();
    let (mut config, mut is_failing) = (gate.config(), false);
    let (mut has_sealed, mut is_published, mut published_at) = (false, true, None::<Instant>);
    gate.audit().trust(gate.public_keys());
    loop {
        if !std::sync::Arc::ptr_eq(&config, &gate.config()) {
            config = gate.config();
            gate.audit().trust(gate.public_keys());
        }
        // The first time is for the head, which may be under a key that is about to be retired.
        let sealed = seal(gate, holder, !has_sealed).await;
        if matches!(sealed, Ok(true)) {
            (has_sealed, is_published) = (true, false);
        }
        log_once(&mut is_failing, sealed.err(), "cannot seal the audit log");
        if !is_published && published_at.is_none_or(|at| at.elapsed() >= CHECKPOINT_EVERY) {
            published_at = Some(Instant::now());
            is_published = publish_checkpoint(gate).await;
        }
        let _ = timeout(LOOK_EVERY, commits.changed()).await;
        sleep(GATHER).await;
    }
}

/// False if there was nothing to do, or another replica is doing it.
async fn seal(gate: &Gate, holder: &str, even_if_idle: bool) -> Result<bool, Error> {
    let store = gate.store();
    let unsealed = store.audit_unsealed().await?;
    gauge!("pausegate_audit_unsealed").set(unsealed as f64);
    let is_ours = (unsealed > 0 || even_if_idle)
        && store
            .hold_lease("audit-sealer", holder, SEALER_LEASE)
            .await?;
    if is_ours {
        gate.audit().seal().await?;
    }
    Ok(is_ours)
}

/// The service's log is outside Redis, so a rollback cannot take this back.
async fn publish_checkpoint(gate: &Gate) -> bool {
    let state = gate.audit().state().await;
    state.is_ok_and(|state| {
        tracing::info!(
            seq = state.seq,
            checkpoint = state.checkpoint,
            "audit checkpoint"
        );
        true
    })
}

async fn keep_archiving(gate: &Gate, holder: &str) {
    let (mut failures, mut is_failing, mut is_probed) = (0, false, false);
    while gate.config().archive.is_some() {
        let step = archive(gate, holder, &mut is_probed).await;
        match &step {
            Ok(_) => gate.report("archive", true, "it was written and read back"),
            Err(Error::Store(StoreError::Unavailable(_))) => {}
            Err(_) => gate.report(
                "archive",
                false,
                "it cannot be written or confirmed: see the log",
            ),
        }
        let pause = match step {
            Ok(true) => Duration::ZERO,
            Ok(false) => ARCHIVE_EVERY,
            Err(_) => backoff::exponential(failures, ARCHIVE_EVERY, LONGEST_RETRY),
        };
        failures = if step.is_ok() { 0 } else { failures + 1 };
        log_once(
            &mut is_failing,
            step.err(),
            "cannot archive the audit log; Redis keeps it",
        );
        sleep(pause).await;
    }
}

/// True if there may be more to do at once.
async fn archive(gate: &Gate, holder: &str, is_probed: &mut bool) -> Result<bool, Error> {
    let audit = gate.audit();
    gauge!("pausegate_audit_archive_lag_seconds").set(audit.archive_lag().await?);
    if !*is_probed {
        audit.probe_archive().await?;
        *is_probed = true;
    }
    let lease = gate
        .store()
        .hold_lease("audit-archiver", holder, ARCHIVER_LEASE);
    Ok(lease.await? && (audit.archive_next().await? | audit.trim_next().await?))
}

/// Logs a failure when it begins, not at every retry.
fn log_once(is_failing: &mut bool, error: Option<Error>, what: &str) {
    if !std::mem::replace(is_failing, error.is_some())
        && let Some(error) = error
    {
        tracing::error!(%error, "{what}");
    }
}
