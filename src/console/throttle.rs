//! Limits failed sign-ins, across all replicas.

use std::{net::SocketAddr, time::Duration};

use axum::http::{HeaderMap, StatusCode};
use pausegate_wire::crypto::random_bytes;

use super::{
    cookies,
    failure::{Failure, PageResult},
};
use crate::{config::address, gate::Gate};

const MOST_FAILURES: i64 = 10;
pub const WINDOW: Duration = Duration::from_secs(60);
/// Marks a browser that has signed in before. It has an allowance of its own, so that a stranger
/// behind the same proxy cannot lock it out.
const KNOWN_BROWSER: &str = "pausegate_browser";
const KNOWN_FOR: Duration = Duration::from_secs(365 * 86_400);

/// An attempt is counted as a failure first and given back on success, so that guesses sent side
/// by side all count.
pub struct Attempts {
    counter: String,
    browser: Option<String>,
}

impl Attempts {
    /// Each `way` of signing in has an allowance of its own.
    pub async fn count(
        gate: &Gate,
        headers: &HeaderMap,
        peer: SocketAddr,
        way: &str,
    ) -> PageResult<Self> {
        let mark = cookies::own(gate, headers, KNOWN_BROWSER).unwrap_or_default();
        let browser = gate
            .keyring()
            .check_mac(KNOWN_BROWSER, mark.as_bytes())
            .map(str::to_owned);
        let source = browser
            .clone()
            .unwrap_or_else(|| address::source(peer.ip()));
        let counter = format!("console:failures:{way}:{source}");
        match gate.shared().count(&counter, 1, WINDOW).await? > MOST_FAILURES {
            true => Err(Failure::new(
                StatusCode::TOO_MANY_REQUESTS,
                "wait a minute and try again",
            )),
            false => Ok(Self { counter, browser }),
        }
    }

    /// Gives the `Set-Cookie` that marks the browser as known.
    pub async fn succeed(self, gate: &Gate) -> PageResult<String> {
        gate.shared().count(&self.counter, -1, WINDOW).await?;
        let browser = self
            .browser
            .unwrap_or_else(|| hex::encode(random_bytes::<16>()));
        let mark = gate.keyring().with_mac(KNOWN_BROWSER, &browser);
        Ok(cookies::set(gate, KNOWN_BROWSER, &mark, KNOWN_FOR))
    }
}
