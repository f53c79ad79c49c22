//! Takes jobs from the queue and runs them, each lane on its own.

use std::{collections::HashMap, sync::Arc, time::Duration};

use pausegate_wire::backoff;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::Worker;
use crate::{
    gate::{self, Gate},
    pause::Job,
    store::{Finish, Store, StoreError, Taken, Wanted},
};

/// The name under which [`run_queue`] reports its rounds.
pub const QUEUE: &str = "queue";

/// How long the jobs of a replica that was killed stay untouched.
const LEASE: Duration = Duration::from_secs(5);
const RENEW_EVERY: Duration = Duration::from_millis(1500);
/// How soon a job is noticed that another replica queued and left.
const IDLE_LOOK: Duration = Duration::from_secs(2);
const OUTAGE_LOOK: Duration = Duration::from_millis(250);
/// During a flood of commits, the queue is asked no more often than this.
const BUSY_LOOK: Duration = Duration::from_millis(10);
/// A job that this version does not know waits, for as long as it takes a newer replica to get it.
const NEWER_JOB_WAIT: Duration = Duration::from_secs(2);
const UNREADABLE_TRIES: u32 = 20;

/// For each class of lane, how many jobs of one lane a replica runs at once.
pub const SLOTS: [(&str, usize); 12] = [
    ("post", 1),
    ("copy", 1),
    ("notify", 4),
    ("address", 16),
    // Some mail servers allow a client only three connections.
    ("email", 2),
    ("update", 2),
    ("tell", 8),
    ("home", 2),
    ("deliver", 16),
    ("timer", 32),
    ("retire", 32),
    ("upkeep", 32),
];

/// The classes whose lanes each post in one channel, at `slack.post_interval`.
const PACED: [&str; 2] = ["post", "copy"];

#[derive(Clone)]
pub struct Workers {
    pub slack: Arc<dyn Worker>,
    pub delivery: Arc<dyn Worker>,
    pub email: Arc<dyn Worker>,
}

/// Returns once the gate is stopping and the jobs under way have ended.
pub async fn run_queue(gate: Gate, store: Store, workers: Workers) {
    let mut commits = store.commits();
    let mut running = JoinSet::new();
    let mut lanes: HashMap<tokio::task::Id, String> = HashMap::new();
    while !gate.stopping().is_cancelled() {
        while let Some(ended) = running.try_join_next_with_id() {
            lanes.remove(&task_id(ended));
        }
        let pace = gate.config().slack.post_interval.0;
        let mut wanted = Wanted {
            slots: SLOTS.into(),
            pace: PACED.map(|class| (class, pace.as_millis())).into(),
            ..Wanted::default()
        };
        for lane in lanes.values() {
            *wanted.busy.entry(lane.clone()).or_default() += 1;
        }
        commits.mark_unchanged();
        let asked = store.take_jobs(&wanted, LEASE).await;
        gate.pulses().round(QUEUE, &asked);
        let (taken, next_look) = asked.unwrap_or((Vec::new(), OUTAGE_LOOK));
        for job in taken {
            let lane = job.lane.clone();
            let pace = if lane
                .split_once(':')
                .is_some_and(|(class, _)| PACED.contains(&class))
            {
                pace
            } else {
                Duration::ZERO
            };
            lanes.insert(
                running
                    .spawn(run_job(
                        gate.clone(),
                        store.clone(),
                        workers.clone(),
                        job,
                        pace,
                    ))
                    .id(),
                lane,
            );
        }
        tokio::select! {
            Some(ended) = running.join_next_with_id() => drop(lanes.remove(&task_id(ended))),
            () = gate.stopping().cancelled() => {}
            () = async {
                tokio::time::sleep(BUSY_LOOK).await;
                let _ = tokio::time::timeout(next_look.min(IDLE_LOOK), commits.changed()).await;
            } => {}
        }
    }
    while running.join_next().await.is_some() {}
}

fn task_id(ended: Result<(tokio::task::Id, ()), tokio::task::JoinError>) -> tokio::task::Id {
    ended.map_or_else(|error| error.id(), |(id, ())| id)
}

/// Runs one job for as long as its lease is ours, and reports how it ended.
async fn run_job(gate: Gate, store: Store, workers: Workers, taken: Taken, pace: Duration) {
    let retry = Finish::Retry(backoff::exponential(
        taken.failures,
        Duration::from_millis(250),
        Duration::from_secs(300),
    ));
    let work = async {
        let job = match &taken.job {
            Ok(job) => job,
            Err(StoreError::Newer) => return Finish::Later(NEWER_JOB_WAIT),
            Err(error) => {
                crate::store::count_integrity_failures(1);
                tracing::error!(%error, "not running a job");
                return if taken.failures < UNREADABLE_TRIES {
                    retry
                } else {
                    Finish::Skipped
                };
            }
        };
        let span = tracing::info_span!(
            "job",
            pause_id = job.pause().map(tracing::field::display),
            lane = taken.lane
        );
        let ran = dispatch(&gate, &workers, job, taken.failures)
            .instrument(span.clone())
            .await;
        ran.unwrap_or_else(|error| {
            tracing::warn!(parent: &span, %error, "a job failed and will be tried again");
            retry
        })
    };
    let lease_lost = async {
        tokio::time::sleep(RENEW_EVERY).await;
        while store.extend_job(&taken, LEASE).await.unwrap_or(true) {
            tokio::time::sleep(RENEW_EVERY).await;
        }
    };
    let finish = tokio::select! {
        finish = work => finish,
        () = lease_lost => return,
    };
    // If this fails, the lease lapses and the job runs again.
    let _ = store.finish_job(&taken, finish, pace).await;
}

async fn dispatch(
    gate: &Gate,
    workers: &Workers,
    job: &Job,
    failures: u32,
) -> gate::Result<Finish> {
    match job {
        Job::Tick { pause } => gate.tick(*pause).await?,
        Job::Retire { pause } => return gate.retire(*pause).await,
        Job::Withdraw { pause } => return gate.withdraw_if_abandoned(*pause).await,
        Job::CheckGrant { pause } => return gate.check_grant(*pause).await,
        Job::Recover => gate.recover_pauses().await?,
        Job::ParkOffer { pause } => gate.park_offer(*pause).await?,
        Job::RestoreOffers => gate.restore_offers().await?,
        Job::CountRefusals { key } => gate.count_refusals(key).await?,
        Job::EndRun { run } => gate.close_pauses_of(run).await?,
        Job::ReleaseMessages { run } => gate.release_messages(run).await?,
        Job::Deliver { .. } => return workers.delivery.run(job, failures).await,
        Job::EmailApprovers { .. } | Job::EmailDigest { .. } | Job::SendEmail { .. } => {
            return workers.email.run(job, failures).await;
        }
        _ => return workers.slack.run(job, failures).await,
    }
    Ok(Finish::Done)
}
