//! Work that a change owes. It is stored with the change, and run at least once.

use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{CopyTo, Lane, LaneClass, Outcome, RunName, State};
use crate::audit::SlackMessage;

/// Each worker has a type of its own, so a job that no worker handles does not compile. Only the
/// inner name is stored, so no two of these types may have a variant of the same name.
///
/// Equal jobs are one job: queueing it twice runs it once, and never twice at the same time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Job {
    Slack(SlackJob),
    Email(EmailJob),
    Delivery(DeliveryJob),
    Gate(GateJob),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SlackJob {
    /// Post the card of a tier. Nearer deadlines go first; with none, it goes last.
    PostCard {
        pause: Ulid,
        tier: u32,
        channel: String,
        deadline: Option<Time>,
    },
    /// Post a live copy of a tier's card.
    PostCopy {
        pause: Ulid,
        tier: u32,
        to: CopyTo,
    },
    /// Queue a direct copy for each of a tier's approvers.
    CopyToApprovers {
        pause: Ulid,
        tier: u32,
    },
    /// Tell the approvers that a reload has put a pending pause to them.
    TellNewApprovers {
        pause: Ulid,
    },
    /// Look up a requester whom Slack could not be asked about when the card was posted.
    FindRequester {
        pause: Ulid,
    },
    /// Tell the requester how the pause ended.
    TellRequester {
        pause: Ulid,
    },
    /// Tell people once of all that a burst held back.
    Digest {
        recipients: Recipients,
    },
    /// Make a card show the pause as it now stands.
    UpdateCard {
        pause: Ulid,
        message: SlackMessage,
        /// Of the click on this very card that caused it. Such an update waits for no other kind.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        response_url: Option<String>,
    },
    /// Take the buttons off the card of a pause that an operator has removed.
    CloseCard {
        message: SlackMessage,
    },
    /// Take the text out of the messages that an erasure lists.
    #[serde(rename = "erase_messages")]
    Erase {
        erasure: Ulid,
    },
    /// Write in the thread of the pause's current card.
    Reply {
        pause: Ulid,
        channel: String,
        reply: Reply,
        at: Time,
    },
    /// Make the message in the card's thread show this pause's grant as it now stands.
    ShowGrant {
        pause: Ulid,
        channel: String,
    },
    /// Tell a channel how many cards wait to be posted in it.
    Backlog {
        channel: String,
    },
    /// Show one person a message that Slack's surface wrote. It is pointless after a while.
    Tell {
        user: String,
        channel: Option<String>,
        response_url: Option<String>,
        text: String,
        at: Time,
    },
    PublishHome {
        user: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EmailJob {
    /// Queue an email for each of a tier's approvers, if its route asks for that.
    EmailApprovers { pause: Ulid, tier: u32 },
    /// Queue one email for each of these approvers, of all that a burst held back.
    EmailDigest { recipients: Recipients },
    /// Tell one address of those of these pauses that still wait at this tier.
    SendEmail {
        to: String,
        pauses: Vec<Ulid>,
        tier: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryJob {
    Deliver { pause: Ulid, target: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GateJob {
    /// Do what is due: send a reminder, raise the tier, or expire an unclaimed approval.
    Tick {
        pause: Ulid,
    },
    /// Delete a pause whose retention has ended.
    Retire {
        pause: Ulid,
    },
    /// Close the pauses of a run that has ended.
    EndRun {
        run: RunName,
    },
    ReleaseMessages {
        run: RunName,
    },
    /// Cancel a pause with `withdraw_after`, if nobody waits on it any more.
    Withdraw {
        pause: Ulid,
    },
    /// Record the end of this pause's grant, when it comes.
    CheckGrant {
        pause: Ulid,
    },
    /// Close what a login that has ended left open.
    EndLogin {
        login: Ulid,
    },
    /// Check every open pause against the latest rollback of Redis.
    Recover,
    /// Take a hand-back out of its queue, if its run is held.
    ParkOffer {
        pause: Ulid,
    },
    /// Put back the hand-backs whose runs are no longer held.
    RestoreOffers,
    /// Remove the stored text that an erasure lists.
    Erase {
        erasure: Ulid,
    },
    /// Go over a finished erasure again.
    CheckErasure {
        erasure: Ulid,
    },
    /// Audit how often a key's refused calls were repeated.
    CountRefusals {
        key: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Reminder,
    /// What the agent says came of the decision. The message is agent text.
    Outcome {
        outcome: Outcome,
        message: Option<String>,
    },
    /// The hand-back went wrong. The message is agent text.
    Trouble {
        message: String,
        gave_up: bool,
    },
}

/// People who are notified together of the pauses of one key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recipients {
    Approvers {
        route: String,
        tier: u32,
        key: String,
    },
    Requester {
        user: String,
        key: String,
    },
}

impl State {
    /// The key is part of it, so that one agent's burst does not silence another's request.
    pub fn approvers(&self) -> Recipients {
        Recipients::Approvers {
            route: self.route.clone().unwrap_or_default(),
            tier: self.tier,
            key: self.run.key.clone(),
        }
    }
}

const AFTER_LIVE_CARDS: i64 = 100_000_000_000_000;

impl Job {
    /// The priority of a card with no deadline to meet: a hold's, or one that is closed already. It
    /// waits for every other job in its lane, whichever key has the turn.
    pub const LAST: i64 = 2 * AFTER_LIVE_CARDS;

    pub fn update_card(pause: Ulid, message: &SlackMessage) -> Self {
        Self::Slack(SlackJob::UpdateCard {
            pause,
            message: message.clone(),
            response_url: None,
        })
    }

    /// What the agent wrote, if the job will post it.
    pub fn agent_text_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Slack(SlackJob::Reply { reply, .. }) => match reply {
                Reply::Outcome { message, .. } => message.as_mut(),
                Reply::Trouble { message, .. } => Some(message),
                Reply::Reminder => None,
            },
            _ => None,
        }
    }

    pub fn lane(&self) -> Lane {
        match self {
            Self::Slack(job) => job.lane(),
            Self::Email(EmailJob::SendEmail { .. }) => LaneClass::Email.into(),
            Self::Email(_) => LaneClass::Address.into(),
            Self::Delivery(DeliveryJob::Deliver { target, .. }) => LaneClass::Deliver.of(target),
            Self::Gate(
                GateJob::Tick { .. } | GateJob::EndRun { .. } | GateJob::ReleaseMessages { .. },
            ) => LaneClass::Timer.into(),
            Self::Gate(GateJob::Retire { .. }) => LaneClass::Retire.into(),
            Self::Gate(_) => LaneClass::Upkeep.into(),
        }
    }

    /// Whether it waits for its key's turn in its lane.
    pub fn takes_turns(&self) -> bool {
        self.pause().is_some() && self.lane().class.takes_turns()
    }

    /// Lower goes first within the lane. Zero stands for the time at which the job fell due.
    pub fn priority(&self) -> i64 {
        match self {
            Self::Slack(SlackJob::Backlog { .. }) => 1,
            Self::Slack(SlackJob::PostCard { deadline, .. }) => {
                deadline.map_or(Self::LAST, Time::millis)
            }
            Self::Slack(SlackJob::ShowGrant { .. }) => AFTER_LIVE_CARDS,
            Self::Slack(SlackJob::Reply { at, .. }) => AFTER_LIVE_CARDS + at.millis(),
            _ => 0,
        }
    }

    pub fn pause(&self) -> Option<Ulid> {
        match self {
            Self::Slack(job) => job.pause(),
            Self::Email(EmailJob::EmailApprovers { pause, .. })
            | Self::Delivery(DeliveryJob::Deliver { pause, .. })
            | Self::Gate(
                GateJob::Tick { pause }
                | GateJob::Withdraw { pause }
                | GateJob::CheckGrant { pause }
                | GateJob::ParkOffer { pause }
                | GateJob::Retire { pause },
            ) => Some(*pause),
            _ => None,
        }
    }
}

impl SlackJob {
    pub fn lane(&self) -> Lane {
        match self {
            Self::PostCard { channel, .. }
            | Self::Reply { channel, .. }
            | Self::ShowGrant { channel, .. }
            | Self::Backlog { channel } => LaneClass::Post.of(channel),
            Self::UpdateCard {
                response_url: Some(_),
                ..
            } => LaneClass::Update.of("clicks"),
            Self::UpdateCard { message, .. } | Self::CloseCard { message } => {
                LaneClass::Update.of(&message.channel)
            }
            Self::Erase { .. } => LaneClass::Update.of("erasures"),
            Self::PostCopy { to, .. } => LaneClass::Copy.of(to.address()),
            Self::Tell { .. } => LaneClass::Tell.into(),
            Self::PublishHome { .. } => LaneClass::Home.into(),
            Self::CopyToApprovers { .. }
            | Self::FindRequester { .. }
            | Self::TellNewApprovers { .. }
            | Self::TellRequester { .. }
            | Self::Digest { .. } => LaneClass::Notify.into(),
        }
    }

    pub fn pause(&self) -> Option<Ulid> {
        match self {
            Self::PostCard { pause, .. }
            | Self::UpdateCard { pause, .. }
            | Self::PostCopy { pause, .. }
            | Self::CopyToApprovers { pause, .. }
            | Self::FindRequester { pause }
            | Self::TellNewApprovers { pause }
            | Self::TellRequester { pause }
            | Self::Reply { pause, .. }
            | Self::ShowGrant { pause, .. } => Some(*pause),
            Self::Digest { .. }
            | Self::CloseCard { .. }
            | Self::Erase { .. }
            | Self::Backlog { .. }
            | Self::Tell { .. }
            | Self::PublishHome { .. } => None,
        }
    }
}
