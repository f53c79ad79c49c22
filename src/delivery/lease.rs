//! A short lease that is kept alive, so that a killed replica's claim is soon offered again.

use std::time::Duration;

use pausegate_wire::time::Span;
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    gate::{Claim, Error, Gate},
    pause::Caller,
};

pub const LEASE: Duration = Duration::from_secs(6);
const RENEW_EVERY: Duration = Duration::from_millis(1500);

/// Runs `work` under a claim taken for [`LEASE`]. `None` if the claim was lost, or could not be
/// renewed in time; the work is then dropped, since another holder may have started.
pub async fn keeping<T>(
    gate: &Gate,
    caller: &Caller,
    claim: &Claim,
    work: impl Future<Output = T>,
) -> Option<T> {
    let lost = async {
        let mut ends = Instant::now() + claim.lease_expires_at.since(gate.now());
        loop {
            let renewal = async {
                sleep(RENEW_EVERY).await;
                gate.handback()
                    .extend(caller, &claim.token, Some(Span(LEASE)))
                    .await
            };
            match timeout_at(ends, renewal).await {
                Ok(Ok(until)) => ends = Instant::now() + until.since(gate.now()),
                Ok(Err(Error::Store(_))) => {}
                Ok(Err(Error::Refused(_))) | Err(_) => return,
            }
        }
    };
    tokio::select! {
        ended = Box::pin(work) => Some(ended),
        () = Box::pin(lost) => None,
    }
}
