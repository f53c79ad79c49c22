//! What a provider says of a person, and the checks that OpenID Connect requires of it.

use std::time::Duration;

use pausegate_wire::time::Time;
use serde_json::{Map, Value};

use crate::{config::OidcConfig, pause::StepUp};

/// How far the provider's clock may be from ours.
const SKEW: Duration = Duration::from_secs(60);
/// How long before the sign-in a token may say that it was issued. Its nonce shows that it is new.
const BACKDATING: Duration = Duration::from_secs(10 * 60);
/// Tokens give times in whole seconds.
const ROUNDING: Duration = Duration::from_secs(2);
/// The limit of OpenID Connect for a subject. It also keeps the cookies small.
const LONGEST_TEXT: usize = 255;
const MOST_METHODS: usize = 8;

/// From an ID token whose signature has been verified.
pub struct Claims(pub(super) Map<String, Value>);

impl Claims {
    pub fn text(&self, name: &str) -> Option<&str> {
        let text = self.0.get(name)?.as_str();
        text.filter(|text| (1..=LONGEST_TEXT).contains(&text.len()))
    }

    /// Some providers send a list of one as a plain string.
    pub fn list(&self, name: &str) -> Vec<&str> {
        match self.0.get(name) {
            Some(Value::Array(items)) => items.iter().filter_map(Value::as_str).collect(),
            other => Vec::from_iter(other.and_then(Value::as_str)),
        }
    }

    fn time(&self, name: &str) -> Option<Time> {
        match self.0.get(name)? {
            Value::String(text) => text.parse().ok(),
            seconds => {
                let seconds = seconds
                    .as_f64()
                    .filter(|seconds| (0.0..1e11).contains(seconds))?;
                Some(Time::from_millis(seconds as i64 * 1000))
            }
        }
    }

    /// `None` if the provider does not say.
    pub fn is_email_verified(&self) -> Option<bool> {
        let said = self
            .0
            .get("email_verified")
            .filter(|said| !said.is_null())?;
        Some(said == true || said == "true")
    }

    /// Whether the token leaves out something that user info may have.
    pub(super) fn is_incomplete(&self, config: &OidcConfig) -> bool {
        let lacks_groups =
            config.groups().next().is_some() && !self.0.contains_key(&config.groups_claim);
        lacks_groups
            || self.is_email_verified().is_none()
            || self.text("email").is_none()
            || self.text("name").is_none()
    }

    /// Fills the gaps from user info. How and when the person signed in is for the token alone to say.
    pub(super) fn complete(&mut self, mut info: Self, config: &OidcConfig) -> Result<(), String> {
        if info.0.get("sub") != self.0.get("sub") {
            return Err("the provider's user info is about someone other than its ID token".into());
        }
        // The two go together, so that one address is never vouched for by another's check.
        if (self.text("email").is_none() || self.is_email_verified().is_none())
            && info.text("email").is_some()
        {
            for name in ["email", "email_verified"] {
                self.0
                    .insert(name.into(), info.0.remove(name).unwrap_or_default());
            }
        }
        for name in ["name", &config.groups_claim] {
            if let Some(value) = info.0.remove(name) {
                self.0.entry(name).or_insert(value);
            }
        }
        Ok(())
    }

    /// `started` is when we sent the person to the provider.
    pub(super) fn check(
        &self,
        config: &OidcConfig,
        nonce: &str,
        started: Time,
        now: Time,
    ) -> Result<(), String> {
        let is_recent = |issued: Time| issued + BACKDATING >= started && issued <= now + SKEW;
        let expiry = self
            .time("exp")
            .ok_or("the ID token's expiry cannot be read")?;
        if self
            .0
            .get("iss")
            .is_none_or(|issuer| *issuer != *config.issuer)
        {
            Err("the ID token names another issuer".into())
        } else if self.list("aud") != [&config.client_id] {
            Err("the ID token is meant for another audience".into())
        } else if self.text("nonce") != Some(nonce) {
            Err("the ID token has the nonce of another sign-in, or none".into())
        } else if expiry <= now {
            Err("the ID token has expired".into())
        } else if self
            .0
            .get("azp")
            .is_some_and(|party| *party != *config.client_id)
        {
            Err("the ID token was issued to another client: its azp is not our client_id".into())
        } else if !self.time("iat").is_some_and(is_recent) {
            Err("the ID token was not issued during this sign-in: check the clocks".into())
        } else if self.time("nbf").is_some_and(|from| from > now + SKEW) {
            Err("the ID token is not valid yet: check the clocks".into())
        } else if self.text("sub").is_none() {
            Err("the ID token names no subject".into())
        } else {
            Ok(())
        }
    }

    /// How the person was checked, if they really signed in after `started`, in the way that `acr` names.
    pub fn step_up(&self, acr: Option<&str>, started: Time, now: Time) -> Result<StepUp, String> {
        let Some(auth_time) = self.time("auth_time") else {
            return Err(
                "the provider did not say when you signed in: its ID token has no auth_time".into(),
            );
        };
        // Measured on the provider's clock alone, the age leaves no allowance for skew in which a
        // sign-in from just before could pass.
        let age = self.time("iat").unwrap_or(now).since(auth_time);
        if age > now.since(started) + ROUNDING
            || auth_time + SKEW < started
            || auth_time > now + SKEW
        {
            return Err(
                "the sign-in is not fresh: the provider's auth_time is not from this attempt"
                    .into(),
            );
        }
        if let Some(wanted) = acr.filter(|_| self.text("acr") != acr) {
            return Err(format!(
                "this route needs a sign-in with the acr `{wanted}`, and the provider did not report that"
            ));
        }
        let methods = self
            .list("amr")
            .into_iter()
            .filter(|method| method.len() <= 64);
        Ok(StepUp {
            issuer: self.text("iss").unwrap_or_default().into(),
            subject: self.text("sub").unwrap_or_default().into(),
            auth_time,
            acr: self.text("acr").map(str::to_owned),
            amr: methods.take(MOST_METHODS).map(str::to_owned).collect(),
        })
    }
}
