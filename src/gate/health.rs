//! What the parts of this replica say of themselves, for `/readyz`.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Gate;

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
        self.report_is_news(part, ok, detail);
    }

    /// Like [`Self::report`], and says whether this report differs from the part's previous one.
    pub fn report_is_news(&self, part: &str, ok: bool, detail: impl Into<String>) -> bool {
        metrics::gauge!("pausegate_component_up", "component" => part.to_owned()).set(u8::from(ok));
        let health = Health {
            ok,
            detail: detail.into(),
        };
        self.0.health.lock().insert(part.into(), health.clone()) != Some(health)
    }

    pub fn reports(&self) -> BTreeMap<String, Health> {
        self.0.health.lock().clone()
    }
}
