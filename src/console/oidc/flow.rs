//! A sign-in that is under way. The browser carries it in an encrypted cookie, so any replica can
//! finish it, and nothing that is written to Redis can start or change one.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::provider::Challenge;
use crate::{
    config::OidcConfig,
    console::{
        cookies,
        failure::{Failure, PageResult},
    },
    gate::Gate,
};

const LIFETIME: Duration = Duration::from_secs(10 * 60);
/// Each has a cookie of its own, so that sign-ins in several tabs do not undo each other.
const PREFIX: &str = "pausegate_flow_";
/// Beyond this the earlier ones are dropped, since a proxy refuses headers that grow too large.
const MOST_AT_ONCE: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub challenge: Challenge,
    /// The page of the console to go on to.
    pub next: String,
    pub step_up: Option<StepUpTerms>,
}

/// What a step-up is for, as things stood when it began.
#[derive(Serialize, Deserialize)]
pub struct StepUpTerms {
    pub pause: Ulid,
    pub revision: u32,
    pub acr: Option<String>,
}

fn cookie_name(state: &str) -> String {
    format!("{PREFIX}{:.12}", pausegate_wire::crypto::sha256_hex(state))
}

impl Flow {
    /// The `Set-Cookie` values that begin it.
    pub fn begin(&self, gate: &Gate, oidc: &OidcConfig, headers: &HeaderMap) -> Vec<String> {
        let encrypted = cookies::encrypt(gate, &cookies::purpose("flow", oidc), self);
        let name = cookie_name(&self.challenge.state);
        cookies::add_to_family(
            gate,
            headers,
            (PREFIX, MOST_AT_ONCE),
            (&name, &encrypted),
            LIFETIME,
        )
    }

    /// The one that this browser began with this `state`.
    pub fn find(
        gate: &Gate,
        oidc: &OidcConfig,
        headers: &HeaderMap,
        state: &str,
    ) -> PageResult<Self> {
        let encrypted = cookies::own(gate, headers, &cookie_name(state)).unwrap_or_default();
        let flow: Option<Self> =
            cookies::decrypt(gate, &cookies::purpose("flow", oidc), &encrypted);
        let is_live = |flow: &Self| {
            flow.challenge.state == state && gate.now() < flow.challenge.started + LIFETIME
        };
        flow.filter(is_live).ok_or_else(|| {
            Failure::new(
                StatusCode::UNAUTHORIZED,
                "the state of this sign-in is unknown: it began in another browser, is finished, or took over ten minutes",
            )
        })
    }

    /// Fails the second time, on any replica.
    pub async fn spend(&self, gate: &Gate) -> PageResult<()> {
        let name = format!("console:flow:{}", cookie_name(&self.challenge.state));
        match gate.shared().count(&name, 1, LIFETIME).await? {
            1 => Ok(()),
            _ => Err(Failure::new(
                StatusCode::UNAUTHORIZED,
                "this sign-in has been used already",
            )),
        }
    }

    /// The `Set-Cookie` that forgets it.
    pub fn end(&self, gate: &Gate) -> String {
        cookies::clear(gate, &cookie_name(&self.challenge.state))
    }
}
