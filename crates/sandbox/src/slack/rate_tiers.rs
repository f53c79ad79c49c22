//! Slack's rate tiers, which count the calls to each method by the minute.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::errors::Refusal;

/// The calls a minute that Slack promises. `chat.postMessage` is limited by channel instead.
fn allowance(method: &str) -> Option<u32> {
    match method {
        "usergroups.list" | "usergroups.users.list" | "auth.teams.list" => Some(20),
        "chat.update" | "users.lookupByEmail" | "conversations.info" | "apps.connections.open" => {
            Some(50)
        }
        "chat.postEphemeral" | "users.info" | "conversations.members" => Some(100),
        _ if method.starts_with("views.") => Some(100),
        _ => None,
    }
}

/// For each method, when its window began and how many calls it has had.
#[derive(Default)]
pub(super) struct RateTiers(HashMap<String, (Instant, u32)>);

impl RateTiers {
    pub fn admit(&mut self, method: &str, window: Option<Duration>) -> Result<(), Refusal> {
        let Some((window, allowance)) = window.zip(allowance(method)) else {
            return Ok(());
        };
        let now = Instant::now();
        let (began, calls) = self.0.entry(method.to_owned()).or_insert((now, 0));
        if now >= *began + window {
            (*began, *calls) = (now, 0);
        }
        *calls += 1;
        match *calls <= allowance {
            true => Ok(()),
            false => Err(Refusal::rate_limited((*began + window - now).as_secs() + 1)),
        }
    }
}
