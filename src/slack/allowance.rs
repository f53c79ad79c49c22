//! Slack's rate limits, which are the whole app's. The replicas count their calls together in Redis,
//! and work that can wait stops early enough to leave the rest for clicks.
//!
//! If Redis cannot be asked, a call goes ahead, and Slack's own answer is the limit.

use std::time::Duration;

use crate::gate::SharedCalls;

pub const PROFILE: &str = "users.info";
pub const BY_EMAIL: &str = "users.lookupByEmail";
pub const ONE_GROUP: &str = "usergroups.users.list";
pub const ALL_GROUPS: &str = "usergroups.list";

const WINDOW: Duration = Duration::from_secs(60);

/// The methods that clicks depend on, each with how many of a minute's calls may be gone before
/// only clicks get any. Slack allows 100, 50, 20, 20 and 50.
const SHARES: [(&str, u32); 5] = [
    (PROFILE, 50),
    (BY_EMAIL, 40),
    (ONE_GROUP, 10),
    (ALL_GROUPS, 10),
    ("chat.update", 40),
];

fn share(method: &str) -> Option<u32> {
    let (_, share) = SHARES.iter().find(|(name, _)| *name == method)?;
    Some(*share)
}

/// `None` in a command, which is no replica.
pub struct Allowance(pub Option<SharedCalls>);

impl Allowance {
    /// Counts one call, or says how long it must wait.
    pub async fn take(&self, method: &str, can_wait: bool) -> Option<Duration> {
        let (calls, share) = self.0.as_ref().zip(share(method))?;
        let most = if can_wait { share } else { u32::MAX };
        calls.take(method, (most, WINDOW)).await.ok()?
    }

    /// Whether a call that can wait would be made now.
    pub async fn can_spare(&self, method: &str) -> bool {
        let Some((calls, share)) = self.0.as_ref().zip(share(method)) else {
            return true;
        };
        let wait = calls.wait_for(method, (share, WINDOW)).await;
        !matches!(wait, Ok(Some(_)))
    }

    /// Tells the other replicas of Slack's `Retry-After`.
    pub async fn hold(&self, method: &str, wait: Duration) {
        if let Some((calls, _)) = self.0.as_ref().zip(share(method)) {
            let _ = calls.hold(method, wait, WINDOW).await;
        }
    }
}
