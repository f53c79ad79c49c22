//! The list of grants that may be in force. It only says where to look: each grant is on its pause.

use pausegate_wire::time::Time;
use ulid::Ulid;

use super::{Commit, Result, Store, plan::Kind};

const GRANTS: &str = "grants";

impl Store {
    /// Newest first.
    pub async fn grant_ids(&self) -> Result<Vec<Ulid>> {
        let ids: Vec<String> = self
            .query(redis::cmd("SMEMBERS").arg(self.key(GRANTS)))
            .await?;
        let mut ids: Vec<Ulid> = ids.iter().filter_map(|id| id.parse().ok()).collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        Ok(ids)
    }
}

impl Commit<'_> {
    pub fn list_grant(&mut self, id: Ulid) {
        let grants = self.key(Kind::Set, GRANTS);
        self.write("SADD", grants, id.to_string());
    }

    pub fn unlist_grant(&mut self, id: Ulid) {
        let grants = self.key(Kind::Set, GRANTS);
        self.write("SREM", grants, id.to_string());
    }

    /// A use that reaches Redis after its grant's time is not stored.
    pub fn expect_grant_in_time(&mut self, expires_at: Time) {
        self.only_before(expires_at);
    }
}
