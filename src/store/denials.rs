//! The latest denial of each action, for a day.

use redis::cmd;

use super::{Commit, Header, Result, Store, intact, plan::Kind};
use crate::pause::{DENIAL_REMEMBERED_FOR, Denial, StoredRequest};

impl Store {
    /// The digest is keyed, so that the name of a key in Redis gives no secret argument away.
    fn denial_name(&self, key: &str, request: &StoredRequest) -> Option<String> {
        let digest = (self.keyring()).digest("denial", request.action_identity(key)?.get());
        Some(format!("denied:{digest}"))
    }

    pub async fn earlier_denial(
        &self,
        key: &str,
        request: &StoredRequest,
    ) -> Result<Option<Denial>> {
        let Some(name) = self.denial_name(key, request) else {
            return Ok(None);
        };
        let bytes: Option<Vec<u8>> = self.query(cmd("GET").arg(self.key(&name))).await?;
        let found = intact(bytes.map(|bytes| self.decode::<Denial>(&name, &bytes)))?.pop();
        let found = found.filter(|it| self.now().since(it.at) <= DENIAL_REMEMBERED_FOR);
        Ok(found.map(|it| it.into_inner()))
    }
}

impl Commit<'_> {
    pub fn put_denial(&mut self, key: &str, request: &StoredRequest, denial: &Denial) {
        if let Some(name) = self.store.denial_name(key, request) {
            let bytes = self.store.encode(&name, Header::default(), denial);
            let record = self.key(Kind::Any, &name);
            self.write("SET", record, bytes);
            self.lapse_after(&name, DENIAL_REMEMBERED_FOR);
        }
    }
}
