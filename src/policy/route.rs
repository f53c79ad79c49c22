//! Routes, their tiers, and choosing one for a request.

use std::sync::atomic::Ordering;

use pausegate_wire::{
    crypto::sha256_hex,
    json::Raw,
    time::{Span, Time},
};
use serde::{Deserialize, Serialize};

use super::{
    Approver, ChannelId, Facts, GrantRule, condition::Condition, hours::Hours,
    requester::RequireRequester,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Auto {
    Approve,
    Deny,
}

/// How people are told of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notify {
    /// The card mentions those who can decide.
    #[default]
    Mention,
    /// Each of them also gets a live copy as a direct message.
    Dm,
    None,
}

impl Notify {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// When a route's approvers get an email.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EmailWhen {
    #[default]
    Never,
    /// Only if the card cannot be posted.
    Fallback,
    Always,
}

impl EmailWhen {
    pub fn is_never(&self) -> bool {
        *self == Self::Never
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub name: String,
    pub when: Option<Condition>,
    pub hours: Option<Hours>,
    pub channel: Option<ChannelId>,
    #[serde(default)]
    pub approvers: Vec<Approver>,
    #[serde(default = "one")]
    pub quorum: u32,
    #[serde(default = "one_day")]
    pub timeout: Span,
    pub remind: Option<Span>,
    #[serde(default)]
    pub escalation: Vec<Escalation>,
    #[serde(default)]
    pub allow_self_approval: bool,
    #[serde(default)]
    pub require_requester: RequireRequester,
    #[serde(default)]
    pub allow_edit: bool,
    /// Left out when false, so that hashes stay.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_reveal: bool,
    #[serde(default)]
    pub require_note: bool,
    /// An approval needs a fresh sign-in at the provider.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub step_up: bool,
    /// The `acr` that the provider must report for that sign-in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acr: Option<String>,
    pub auto: Option<Auto>,
    /// How long an approval can wait for its claim. Left out when unset, so that hashes stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_for: Option<Span>,
    #[serde(default, skip_serializing_if = "Notify::is_default")]
    pub notify: Notify,
    #[serde(default, skip_serializing_if = "EmailWhen::is_never")]
    pub email: EmailWhen,
    /// The channels that a request's `reply_to` may name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reply_in: Vec<ChannelId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant: Option<GrantRule>,
    /// SHA-256 of the route as JSON, which audit entries cite.
    #[serde(skip)]
    pub hash: String,
}

fn one() -> u32 {
    1
}

fn one_day() -> Span {
    Span::seconds(86_400)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Escalation {
    channel: Option<ChannelId>,
    approvers: Vec<Approver>,
    quorum: Option<u32>,
    after: Option<Span>,
}

/// One level of approvers, with what it inherits filled in. Tier 0 is the route's own.
#[derive(Clone, Copy, Debug)]
pub struct Tier<'a> {
    pub channel: &'a str,
    pub approvers: &'a [Approver],
    pub quorum: u32,
    /// How long a pause waits at the tier before this one until it moves up by itself.
    pub after: Option<Span>,
}

impl Tier<'_> {
    /// Short, since every pause stores it. It guards nothing: it only shows that the list changed.
    pub fn approvers_digest(&self) -> String {
        let mut digest = sha256_hex(Raw::of(&self.approvers).get());
        digest.truncate(8);
        digest
    }
}

/// Whether a route matches a request, and if not, why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fit {
    Matches,
    /// With the route's local time.
    OutsideHours(String),
    ConditionFalse,
    /// Its condition, or for an `auto = "approve"` an earlier one, met a shell line that is not plain.
    UnreadCommands,
    /// `auto` approves only gates, and never decides an operator's hold.
    AutoDoesNotApply,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the `when` of route {route:?} failed on this request: {cause}")]
pub struct RoutingError {
    pub route: String,
    pub cause: String,
}

impl Route {
    pub(crate) fn fingerprint(&mut self) {
        self.hash = sha256_hex(Raw::of(self).get());
    }

    /// `None` past the last tier, and for an `auto` route.
    pub fn tier(&self, number: u32) -> Option<Tier<'_>> {
        let channel = self.channel.as_ref().filter(|_| self.auto.is_none())?;
        let first = Tier {
            channel: &channel.0,
            approvers: &self.approvers,
            quorum: self.quorum,
            after: None,
        };
        let climbed = self.escalation.get(..number as usize)?;
        Some(climbed.iter().fold(first, |below, tier| Tier {
            channel: tier.channel.as_ref().map_or(below.channel, |id| &id.0),
            approvers: &tier.approvers,
            quorum: tier.quorum.unwrap_or(self.quorum),
            after: tier.after,
        }))
    }

    /// Its `grant`, unless that tier decides with fewer people than the route's quorum.
    pub fn grant_at(&self, tier: u32) -> Option<&GrantRule> {
        let tier = self.tier(tier)?;
        self.grant.as_ref().filter(|_| tier.quorum >= self.quorum)
    }

    pub fn fit(&self, facts: &Facts<'_>, at: Time) -> Result<Fit, RoutingError> {
        if self
            .auto
            .is_some_and(|auto| facts.is_hold || (auto == Auto::Approve && !facts.is_gate))
        {
            return Ok(Fit::AutoDoesNotApply);
        }
        if let Some(hours) = self.hours.as_ref().filter(|hours| !hours.contain(at)) {
            return Ok(Fit::OutsideHours(hours.local_time(at)));
        }
        match self
            .when
            .as_ref()
            .map_or(Ok(Some(true)), |when| when.holds(facts))
        {
            Ok(Some(true))
                if self.auto == Some(Auto::Approve)
                    && facts.has_unread_commands.load(Ordering::Relaxed) =>
            {
                Ok(Fit::UnreadCommands)
            }
            Ok(Some(true)) => Ok(Fit::Matches),
            Ok(Some(false)) => Ok(Fit::ConditionFalse),
            Ok(None) => {
                facts.has_unread_commands.store(true, Ordering::Relaxed);
                Ok(Fit::UnreadCommands)
            }
            Err(cause) => Err(RoutingError {
                route: self.name.clone(),
                cause,
            }),
        }
    }
}

/// The first route that fits. A condition that fails stops the search: a later route may be laxer.
pub fn choose<'a>(
    routes: &'a [Route],
    facts: &Facts<'_>,
    at: Time,
) -> Result<Option<&'a Route>, RoutingError> {
    for route in routes {
        if route.fit(facts, at)? == Fit::Matches {
            return Ok(Some(route));
        }
    }
    Ok(None)
}
