//! The email surface. It only tells approvers that a request waits: no email decides anything.
//!
//! `addressing` works out who is owed an email, and queues a job for each. `sending` runs those.

mod addressing;
mod sending;
mod smtp;
mod wording;

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
pub use smtp::{check_server, check_settings};
use ulid::Ulid;

use crate::{
    gate::{self, Finish, Gate},
    jobs::Worker,
    pause::{EmailJob, Pause},
};

struct Mailer {
    gate: Gate,
}

pub fn worker(gate: Gate) -> Arc<dyn Worker<EmailJob>> {
    // So that the first failure shows as a rise.
    for result in ["sent", "failed"] {
        metrics::counter!("pausegate_emails_total", "result" => result).increment(0);
    }
    Arc::new(Mailer { gate })
}

#[async_trait]
impl Worker<EmailJob> for Mailer {
    async fn run(&self, job: &EmailJob, failures: u32) -> gate::Result<Finish> {
        match job {
            EmailJob::EmailApprovers { pause, tier } => self.address(*pause, *tier, failures).await,
            EmailJob::EmailDigest { recipients } => self.address_digest(recipients).await,
            EmailJob::SendEmail { to, pauses, tier } => {
                self.send(to, pauses, *tier, failures).await
            }
        }
    }
}

impl Mailer {
    /// Those of these pauses whose approvers at `tier` are still to be mailed, now or later.
    async fn waiting(&self, ids: &[Ulid], tier: u32) -> gate::Result<Vec<Pause>> {
        let found = try_join_all(ids.iter().map(|id| self.gate.pauses().find(*id))).await?;
        let (config, now) = (self.gate.config(), self.gate.now());
        let waits = |pause: &Pause| pause.state.email_due(tier, &config, now).is_some();
        Ok(found.into_iter().flatten().filter(waits).collect())
    }
}
