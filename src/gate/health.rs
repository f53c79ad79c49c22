//! What the parts of this replica say of themselves, for `/readyz`.

use std::{collections::BTreeMap, time::Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Gate, StoreError, Trouble};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Health {
    pub ok: bool,
    /// Anyone can read it, so it holds no secret.
    pub detail: String,
}

pub(super) type Reports = Mutex<BTreeMap<String, Health>>;

impl Gate {
    /// Also sets the part's `pausegate_component_up` gauge.
    pub fn report(&self, part: &str, ok: bool, detail: impl Into<String>) {
        self.report_is_news(part, ok, detail.into());
    }

    /// Reports, and says whether the part's last report was another.
    fn report_is_news(&self, part: &str, ok: bool, detail: String) -> bool {
        metrics::gauge!("pausegate_component_up", "component" => part.to_owned()).set(u8::from(ok));
        let health = Health { ok, detail };
        self.0.health.lock().insert(part.into(), health.clone()) != Some(health)
    }

    /// Whether a change could be stored and confirmed now. It reports the part `redis`.
    pub async fn check_redis(&self) -> bool {
        let checked = self.store().check_ready().await;
        let detail = match &checked {
            Ok(()) => "connected",
            Err(StoreError::Unavailable(_)) => "unavailable: see the log",
            Err(_) => "it cannot be used until an operator acts: see the log",
        };
        if self.report_is_news("redis", checked.is_ok(), detail.into())
            && let Err(error) = &checked
        {
            tracing::warn!(%error, "not ready, since changes cannot be stored");
        }
        checked.is_ok()
    }

    /// Whether every background worker runs. It reports the part `workers`.
    pub fn check_workers(&self) -> bool {
        let trouble = self.pulses().trouble(Instant::now());
        match &trouble {
            None => self.report("workers", true, "running"),
            Some(Trouble::Starting) => self.report("workers", false, "not started yet"),
            Some(Trouble::Fault { what, cause }) => {
                if self.report_is_news("workers", false, format!("{what}: see the log")) {
                    tracing::error!(error = cause, "not ready, since {what}");
                }
            }
        }
        trouble.is_none()
    }

    pub fn reports(&self) -> BTreeMap<String, Health> {
        self.0.health.lock().clone()
    }
}
