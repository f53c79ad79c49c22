//! Keeps part of Slack's rate limits for clicks, however much else there is to look up.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

pub const PROFILE: &str = "users.info";
pub const BY_EMAIL: &str = "users.lookupByEmail";

const WINDOW: Duration = Duration::from_secs(60);

/// Of Slack's 100 and 50 calls a minute, how many may be gone before only clicks get any.
fn share(method: &str) -> usize {
    if method == PROFILE { 50 } else { 40 }
}

/// When this replica last called each method.
#[derive(Default)]
pub struct Allowance(Mutex<HashMap<&'static str, VecDeque<Instant>>>);

impl Allowance {
    pub fn count_call(&self, method: &'static str) {
        let mut calls = self.0.lock();
        let times = calls.entry(method).or_default();
        times.push_front(Instant::now());
        times.truncate(share(method));
    }

    /// How long a call that no click depends on must wait, if it must.
    pub fn wait_for(&self, method: &'static str) -> Option<Duration> {
        let calls = self.0.lock();
        let oldest = calls.get(method)?.get(share(method) - 1)?;
        WINDOW.checked_sub(oldest.elapsed())
    }
}
