//! Tells the operator when a key begins to get 429, since otherwise only its agent would know.

use std::{
    collections::HashMap,
    sync::LazyLock,
    time::{Duration, Instant},
};

use axum::response::Response;
use parking_lot::Mutex;

/// A key that has not been refused for this long is logged again when it is.
const QUIET: Duration = Duration::from_secs(600);

type KeyAndLimit = (String, &'static str);

static LAST_REFUSED: LazyLock<Mutex<HashMap<KeyAndLimit, Instant>>> = LazyLock::new(Mutex::default);

/// On a response with status 429: the name of the limit that the key has reached, and what it was told.
#[derive(Clone)]
pub struct Reached(pub &'static str, pub Box<str>);

pub fn note(key: &str, response: &Response) {
    if let Some(&Reached(limit, ref detail)) = response.extensions().get::<Reached>() {
        metrics::counter!("pausegate_over_limit_total", "limit" => limit).increment(1);
        if is_news((key.into(), limit)) {
            tracing::warn!(key, limit, detail, "a key gets 429");
        }
    }
}

fn is_news(refused: KeyAndLimit) -> bool {
    let mut last = LAST_REFUSED.lock();
    let before = last.insert(refused, Instant::now());
    let is_news = before.is_none_or(|at| at.elapsed() >= QUIET);
    if is_news {
        last.retain(|_, at| at.elapsed() < QUIET);
    }
    is_news
}
