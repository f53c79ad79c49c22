//! Failures on request.

use std::time::Duration;

use serde_json::Value;

#[derive(Clone, Debug)]
pub(super) enum Effect {
    Error(String),
    RateLimited(u64),
    ServerError,
    Hang,
    Hold,
    Delay(Duration),
    ActThenFail,
}

#[derive(Clone, Debug)]
enum Source {
    Always(Effect),
    Random(fastrand::Rng, f64),
}

/// A way for calls to one method to fail, until it is cleared. The method may also be
/// `response_url`, or `*` for all.
#[derive(Clone, Debug)]
pub struct Fault {
    method: String,
    channel: Option<String>,
    times_left: Option<u32>,
    source: Source,
}

impl Fault {
    /// `ok: false` with this code.
    pub fn error(method: &str, code: &str) -> Self {
        Self::always(method, Effect::Error(code.to_owned()))
    }

    /// A 429 with `Retry-After`.
    pub fn rate_limited(method: &str, retry_after_seconds: u64) -> Self {
        Self::always(method, Effect::RateLimited(retry_after_seconds))
    }

    /// A 500.
    pub fn server_error(method: &str) -> Self {
        Self::always(method, Effect::ServerError)
    }

    /// No answer until the faults are cleared, and then a 500.
    pub fn hang(method: &str) -> Self {
        Self::always(method, Effect::Hang)
    }

    /// No answer until the faults are cleared, and then the call goes through.
    pub fn hold(method: &str) -> Self {
        Self::always(method, Effect::Hold)
    }

    /// The call goes through late.
    pub fn delay(method: &str, by: Duration) -> Self {
        Self::always(method, Effect::Delay(by))
    }

    /// The call takes effect, and is answered with `internal_error`.
    pub fn fail_after_effect(method: &str) -> Self {
        Self::always(method, Effect::ActThenFail)
    }

    /// This share of calls, from 0 to 1, meets one of the transient faults.
    pub fn random(method: &str, seed: u64, share: f64) -> Self {
        Self::new(
            method,
            Source::Random(fastrand::Rng::with_seed(seed), share),
        )
    }

    pub fn in_channel(mut self, channel: &str) -> Self {
        self.channel = Some(channel.to_owned());
        self
    }

    pub fn times(mut self, times: u32) -> Self {
        self.times_left = Some(times);
        self
    }

    fn always(method: &str, effect: Effect) -> Self {
        Self::new(method, Source::Always(effect))
    }

    fn new(method: &str, source: Source) -> Self {
        Self {
            method: method.to_owned(),
            channel: None,
            times_left: None,
            source,
        }
    }

    pub(super) fn trigger(&mut self, method: &str, args: &Value) -> Option<Effect> {
        let in_channel = self
            .channel
            .as_ref()
            .is_none_or(|id| args["channel"] == *id);
        if self.times_left == Some(0) || !in_channel || !["*", method].contains(&&*self.method) {
            return None;
        }
        let effect = match &mut self.source {
            Source::Always(effect) => effect.clone(),
            Source::Random(rng, share) => {
                let fails = rng.f64() < *share;
                fails.then(|| transient_effect(rng))?
            }
        };
        self.times_left = self.times_left.map(|times| times - 1);
        Some(effect)
    }
}

fn transient_effect(rng: &mut fastrand::Rng) -> Effect {
    match rng.u8(0..5) {
        0 => Effect::Error("service_unavailable".into()),
        1 => Effect::RateLimited(1),
        2 => Effect::ServerError,
        3 => Effect::Delay(Duration::from_millis(rng.u64(10..500))),
        _ => Effect::ActThenFail,
    }
}
