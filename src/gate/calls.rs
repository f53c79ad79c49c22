//! The replicas' shared count of their calls to an outside service.

use std::time::Duration;

use super::Result;
use crate::store::Store;

/// It stands apart from the gate, because the directory that the gate is built with needs it.
pub struct SharedCalls(Store);

impl SharedCalls {
    pub fn new(store: Store) -> Self {
        Self(store)
    }

    /// Counts one call if fewer than `limit` allows were made in its window. Otherwise it says how
    /// long to wait.
    pub async fn take(&self, name: &str, limit: (u32, Duration)) -> Result<Option<Duration>> {
        Ok(self.0.take_call(name, limit, true).await?)
    }

    /// The same, but it counts nothing.
    pub async fn wait_for(&self, name: &str, limit: (u32, Duration)) -> Result<Option<Duration>> {
        Ok(self.0.take_call(name, limit, false).await?)
    }

    /// Lets no replica take a call for `wait`.
    pub async fn hold(&self, name: &str, wait: Duration, window: Duration) -> Result<()> {
        Ok(self.0.hold_calls(name, wait, window).await?)
    }
}
