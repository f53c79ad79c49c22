//! Reading, sealing and exporting the audit log.

use super::Result;
use crate::{config::Config, store::Store};

pub struct AuditLog;

impl AuditLog {
    pub(super) fn new(_config: &Config, _store: &Store) -> Result<Self> {
        Ok(Self)
    }
}
