//! A Harbor pause as a request of ours, saying plainly what Harbor has not told us.

use std::time::Duration;

use pausegate_wire::{
    json::Raw,
    text::shortened,
    time::{Span, Time},
};

use super::ledger::Record;
use crate::{
    config::{Config, HarborConfig},
    pause::{Reason, StoredAction, StoredRequest},
};

/// The label that is `missing` on a tool call whose arguments are not known, else `known`.
pub const ARGUMENTS: &str = "arguments";
/// An `external_event` must have a link. The `.invalid` domain never resolves.
const NO_LINK: &str = "https://no-link.invalid/";
/// Our deadline comes this much before Harbor's, so that a verdict does not race its sweeper.
const DEADLINE_MARGIN: Duration = Duration::from_secs(5);

impl Record {
    /// A reason that is new to us can only be refused, since nobody knows what a yes would do.
    fn our_reason(&self) -> Reason {
        match self.reason.clone().map(Reason::try_from) {
            _ if self.consent.is_some() => Reason::ExternalEvent,
            _ if self.args.is_some() => Reason::ApprovalRequired,
            Some(Ok(reason)) => reason,
            _ => Reason::ExternalEvent,
        }
    }

    /// The tool whose call waits for the verdict, unless it is a planner that asks.
    pub fn gated_tool(&self) -> Option<&str> {
        (self.tool.as_deref()).filter(|_| self.our_reason() == Reason::ApprovalRequired)
    }

    /// Whether all the details that Harbor's events give for this kind of pause have arrived.
    pub fn is_complete(&self) -> bool {
        let has_companion = match self.our_reason() {
            Reason::ApprovalRequired => self.args.is_some(),
            Reason::ExternalEvent => self.consent.is_some(),
            _ => true,
        };
        self.run.is_some() && has_companion
    }

    pub fn to_request(
        &self,
        token: &str,
        warnings: &[String],
        bridge: &HarborConfig,
        config: &Config,
        now: Time,
    ) -> StoredRequest {
        let limits = &config.limits;
        let name = |text: &str| shortened(text, limits.name).into_owned();
        let reason = self.our_reason();
        let tool = self.gated_tool();
        let lacks_args = tool.is_some() && self.args.is_none();
        let tags = self.tags.join(",");
        let labels = [
            ("tenant", self.who.tenant.as_str()),
            ("user", self.who.user.as_str()),
            ("session", self.who.session.as_str()),
            ("tags", tags.as_str()),
            (ARGUMENTS, if lacks_args { "missing" } else { "known" }),
        ];
        let mut request = StoredRequest {
            run_id: name(&(self.run.clone()).unwrap_or_else(|| format!("unknown-{token}"))),
            workflow: Some(bridge.name.clone()),
            reason,
            action: tool.map(|tool| StoredAction {
                tool: name(tool),
                args: self.args.clone().unwrap_or_else(Raw::null),
            }),
            url: self.consent.as_ref().and_then(|it| it.url.clone()),
            timeout: bridge
                .max_park_duration
                .map(|most| self.time_left(most.0, now)),
            requester: Some(name(&self.who.user)),
            labels: labels.map(|(key, text)| (key.into(), name(text))).into(),

            ..StoredRequest::default()
        };
        if request.requester_entry().is_none() {
            request.requester = None;
        }

        // Warnings lead the summary, so that a card which cuts it short keeps them. A card
        // draws the summary as one line, and would show a line break as an escape.
        let mut sentences = warnings.to_vec();
        if self.run.is_none() {
            sentences.push(
                "Run id missing: a decision here may not reach Harbor, so decide it there.".into(),
            );
        }
        if lacks_args {
            sentences
                .push("Arguments missing: Harbor did not tell them, so check them there.".into());
        }
        if reason == Reason::ExternalEvent && request.link().is_none() {
            sentences.push("Link missing: Harbor gave no https link, so finish this there.".into());
            request.url = Some(NO_LINK.into());
        }
        sentences.push(self.headline(reason));
        request.summary = shortened(&sentences.join(" "), limits.summary).into_owned();
        let detail = self.detail(reason, config);
        request.detail = detail.map(|detail| shortened(&detail, limits.detail).into_owned());
        request
    }

    fn headline(&self, reason: Reason) -> String {
        let source = self
            .consent
            .as_ref()
            .map(|consent| consent.source.as_deref());
        match (reason, &self.tool, source) {
            (.., Some(source)) => format!("Authorize access to {}", source.unwrap_or("a tool")),
            (Reason::ApprovalRequired, Some(tool), _) => format!("Call {tool}"),
            (Reason::ApprovalRequired, ..) => "Let a Harbor run go on; no tool was named".into(),
            (Reason::AwaitInput, ..) => "A Harbor run waits for input".into(),
            (Reason::ConstraintsConflict, ..) => "A Harbor run cannot meet its constraints".into(),
            (Reason::ExternalEvent, ..) => {
                let reason = self.reason.as_deref().unwrap_or("no reason given");
                format!("A Harbor run is paused: {reason}")
            }
        }
    }

    fn detail(&self, reason: Reason, config: &Config) -> Option<String> {
        // The payload of an OAuth pause holds its nonce.
        if reason == Reason::ExternalEvent {
            let scopes = &self.consent.as_ref()?.scopes;
            return (!scopes.is_empty()).then(|| format!("Scopes: {}", scopes.join(", ")));
        }
        if self.gated_tool().is_some() {
            return self.why_gated.clone();
        }
        let payload = self.row_payload.as_ref()?;
        (!payload.nests_deeper_than(config.limits.depth))
            .then(|| config.masking.json(payload).pretty())
    }

    fn time_left(&self, most: Duration, now: Time) -> Span {
        let parked = now.since(self.paused_at.unwrap_or(self.first_seen));
        let left = most.saturating_sub(parked + DEADLINE_MARGIN.min(most / 10));
        Span::seconds(left.as_secs().max(1))
    }
}
