//! Sending a card, with the names and mentions that it needs from the directory.

use futures::future::join_all;
use serde_json::{Value, json};
use ulid::Ulid;

use super::{
    Bot,
    api::SlackResult,
    failure::{Class, Failure},
    wording::{
        asked::{Asked, MOST_NAMES, Names},
        card::{self, Scene, Size},
        plain_card,
    },
};
use crate::{
    audit::SlackMessage,
    display::MaskedPause,
    pause::{Pause, Reason, Status},
    policy::{Approver, Directory},
};

/// Whom a card mentions. It names the others in a way that notifies nobody.
#[derive(Clone, Copy, Default)]
pub struct Mentions {
    pub approvers: bool,
    pub requester: bool,
}

/// Where a card goes.
pub enum Target<'a> {
    New {
        channel: &'a str,
        thread_ts: Option<&'a str>,
    },
    Existing(&'a SlackMessage),
}

pub struct Sent {
    pub message: SlackMessage,
    /// Why Slack refused the full card, if this is a smaller one.
    pub refusal: Option<String>,
}

impl Bot {
    /// Draws the card of `tier`, or a stray copy. If Slack refuses that, it tries a smaller card,
    /// and then a plain one.
    pub(super) async fn send_card(
        &self,
        target: Target<'_>,
        pause: &Pause,
        tier: Option<u32>,
        mentions: Mentions,
    ) -> SlackResult<Sent> {
        let (config, view) = (self.gate.config(), self.gate.pauses().masked(pause));
        let asked = async {
            match pause.state.is_pending() && tier == Some(view.tier) {
                true => self.asked(pause, mentions).await,
                false => Asked::default(),
            }
        };
        let (name, asked) = tokio::join!(self.name_on_card(&view), asked);
        let scene = Scene {
            tier,
            name,
            asked,
            ..Scene::new(&view, &config)
        };

        let (method, mut address) = target.call();
        address["metadata"] = metadata(view.id);
        let full = card::card(&scene, Size::Full).with(address.clone());
        let mut answer = self.api.post(method, &full).await;
        let mut refusal = None;
        for is_plain in [false, true] {
            let Some(error) = answer
                .as_ref()
                .err()
                .filter(|it| it.class == Class::Rejected)
            else {
                break;
            };
            tracing::warn!(pause_id = %view.id, %error, is_plain, "sending a smaller card");
            refusal.get_or_insert_with(|| error.to_string());
            if error.code.contains("metadata") {
                address = target.call().1;
            }
            let least = card::card(&scene, Size::Least);
            let post = if is_plain {
                plain_card::flattened(&least)
            } else {
                least
            };
            answer = self.api.post(method, &post.with(address.clone())).await;
        }
        let message = target.message(&answer?)?;
        Ok(Sent { message, refusal })
    }

    /// The name of the requester or of a hold's operator, whom a card names without a mention.
    pub(super) async fn name_on_card(&self, pause: &MaskedPause) -> Option<String> {
        let holder = pause.hold.as_ref().and_then(|hold| hold.by.person());
        let found = pause.requester_match.as_ref().and_then(|it| it.user());
        let person = holder.or(found).or(pause.requester.as_deref())?;
        self.people.name_of(person).await
    }

    async fn asked(&self, pause: &Pause, mentions: Mentions) -> Asked {
        let is_outside_step = pause.state.reason == Reason::ExternalEvent;
        let requester = pause.requester_user().filter(|_| is_outside_step);
        let requester = Vec::from_iter(requester.map(|id| Approver::User(id.into())));
        let approvers = self.still_to_act(pause).await;
        let (approvers, requester) = tokio::join!(
            self.names(approvers, mentions.approvers),
            self.names(requester, mentions.requester),
        );
        Asked {
            approvers,
            requester,
        }
    }

    /// The people who ended the pause, if any did.
    pub(super) async fn deciders(&self, pause: &Pause) -> Names {
        let state = &pause.state;
        let people: Vec<_> = match state.status {
            Status::Approved => state.votes.iter().map(|vote| vote.id.as_str()).collect(),
            _ => state
                .decision
                .iter()
                .filter_map(|it| it.by.person())
                .collect(),
        };
        let people = people.into_iter().map(|id| Approver::User(id.into()));
        self.names(people.collect(), false).await
    }

    async fn names(&self, list: Vec<Approver>, is_mention: bool) -> Names {
        if is_mention {
            return Names::Mentioned(list);
        }
        let first = list.iter().take(MOST_NAMES);
        let first = join_all(first.map(|entry| self.people.label_of(entry))).await;
        Names::Plain {
            first,
            count: list.len(),
        }
    }

    /// The tier's approvers, but for those who have voted and a requester who may not.
    pub(super) async fn still_to_act(&self, pause: &Pause) -> Vec<Approver> {
        let (config, except) = (self.gate.config(), self.not_asked(pause));
        self.people
            .to_mention(pause.state.approvers_in(&config), &except)
            .await
    }

    /// The ids of the people who have voted, and of a requester who may not.
    pub(super) fn not_asked(&self, pause: &Pause) -> Vec<String> {
        let (config, state) = (self.gate.config(), &pause.state);
        let is_barred = state.reason == Reason::ApprovalRequired
            && state
                .route_in(&config)
                .is_some_and(|route| !route.allow_self_approval);
        let requester = pause
            .requester_user()
            .or(pause.request.requester.as_deref());
        let voters = state.votes.iter().map(|vote| vote.id.as_str());
        voters
            .chain(requester.filter(|_| is_barred))
            .map(str::to_owned)
            .collect()
    }
}

impl Target<'_> {
    /// The method, and the fields that say where the card goes.
    fn call(&self) -> (&'static str, Value) {
        match self {
            Self::New { channel, thread_ts } => ("chat.postMessage", address(channel, *thread_ts)),
            Self::Existing(card) => (
                "chat.update",
                json!({"channel": card.channel, "ts": card.ts}),
            ),
        }
    }

    fn message(&self, answer: &Value) -> SlackResult<SlackMessage> {
        let no_ts = || Failure::new("chat.postMessage", "an answer with no ts", Class::Unclear);
        Ok(match self {
            Self::Existing(card) => (*card).clone(),
            Self::New { channel, .. } => SlackMessage {
                channel: answer["channel"].as_str().unwrap_or(channel).into(),
                ts: answer["ts"].as_str().ok_or_else(no_ts)?.into(),
            },
        })
    }
}

/// The fields of a post that say where it goes. A user id as `channel` makes a direct message.
pub fn address(channel: &str, thread_ts: Option<&str>) -> Value {
    match thread_ts {
        Some(thread_ts) => json!({"channel": channel, "thread_ts": thread_ts}),
        None => json!({"channel": channel}),
    }
}

fn metadata(pause: Ulid) -> Value {
    json!({"event_type": "pausegate_pause", "event_payload": {"pause_id": pause}})
}
