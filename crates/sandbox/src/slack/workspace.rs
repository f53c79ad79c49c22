//! All of the stand-in's state, kept under one lock.

use std::{
    collections::{BTreeMap, HashMap},
    time::Instant,
};

use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::{
    connections::Sockets,
    directory::Directory,
    errors::Refusal,
    faults::{Effect, Fault},
    messages::Messages,
    rate_tiers::RateTiers,
    settings::Settings,
    view::View,
};

#[derive(Default)]
pub(super) struct Workspace {
    pub settings: Settings,
    pub directory: Directory,
    pub messages: Messages,
    /// Each person's stack of open modals.
    pub modals: HashMap<String, Vec<View>>,
    pub homes: HashMap<String, View>,
    pub triggers: HashMap<String, Trigger>,
    pub response_urls: HashMap<String, ResponseUrl>,
    /// For each channel, when it can take a full burst of posts again.
    pub burst_allowed_at: HashMap<String, Instant>,
    pub rate_tiers: RateTiers,
    /// For each person, the `ts` of the last ephemeral message that a test has read.
    pub read_up_to: HashMap<String, String>,
    pub faults: Vec<Fault>,
    pub faults_cleared: CancellationToken,
    pub calls: Vec<Call>,
    pub app_urls: BTreeMap<usize, String>,
    pub sockets: Sockets,
}

pub(super) struct Trigger {
    pub user: String,
    pub issued: Instant,
    pub used: bool,
}

#[derive(Clone)]
pub(super) struct ResponseUrl {
    pub user: String,
    pub channel: String,
    /// The message that was clicked; none for a slash command.
    pub source_ts: Option<String>,
    pub issued: Instant,
    pub uses: u32,
}

/// One call from the app. Besides the Web API's methods there are `response_url` and `ack`.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: String,
    /// The arguments, less `blocks` and `view`.
    pub args: Value,
    pub at: Instant,
    pub error: Option<String>,
    /// Which limit was broken, if one was.
    pub detail: String,
    /// A [`Fault`] caught this call.
    pub injected: bool,
}

impl Call {
    /// Whether it was refused for a reason that only a fault in the app can cause.
    pub fn is_malformed(&self) -> bool {
        let faults = "invalid_blocks invalid_blocks_format msg_blocks_too_long msg_too_long \
            no_text invalid_arguments invalid_json invalid_metadata_format block_mismatch \
            view_too_large invalid_message invalid_view unknown_method invalid_trigger_id exchanged_trigger_id used_url";
        let error = self.error.as_deref();
        !self.injected && faults.split(' ').any(|code| Some(code) == error)
    }
}

impl Workspace {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    pub fn next_fault(&mut self, method: &str, args: &Value) -> Option<Effect> {
        let mut faults = self.faults.iter_mut();
        faults.find_map(|fault| fault.trigger(method, args))
    }

    pub fn need_scope(&self, scope: &str) -> Result<(), Refusal> {
        if self.settings.scopes.iter().any(|held| held == scope) {
            return Ok(());
        }
        Err(Refusal::new("missing_scope", scope))
    }

    pub fn record(
        &mut self,
        method: &str,
        args: &Value,
        refusal: Option<&Refusal>,
        injected: bool,
    ) {
        let fields = args.as_object().into_iter().flatten();
        let kept = fields.filter(|(key, _)| !["blocks", "view", "token"].contains(&key.as_str()));
        self.calls.push(Call {
            method: method.to_owned(),
            args: kept.map(|(key, value)| (key, value.clone())).collect(),
            at: Instant::now(),
            error: refusal.map(|refusal| refusal.code.clone()),
            detail: refusal.map_or_else(String::new, |refusal| refusal.detail.clone()),
            injected,
        });
    }
}
