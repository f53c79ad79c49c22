//! Pauses and their transitions: pure functions from a state, a command and a time to a new state,
//! the audit entries that record it, and the jobs that it owes.

mod authority;
mod caller;
mod cards;
mod change;
mod closing;
mod decide;
mod denial;
mod emails;
mod grant;
mod granting;
mod handback;
mod job;
mod lane;
mod login;
mod masking;
#[cfg(test)]
mod properties;
mod recalled;
mod recovery;
mod refusal;
mod reply_to;
mod request;
mod requester;
mod state;
mod step_up;
mod stored_request;
mod timed;
mod timers;
mod verdict;

pub use authority::{Access, permit, permit_reveal};
pub use caller::Caller;
pub use change::{Change, Opening};
pub use denial::DENIAL_REMEMBERED_FOR;
pub use grant::Granting;
pub use handback::{RUN_CANCELLED, claim_mark};
pub use job::{DeliveryJob, EmailJob, GateJob, Job, Recipients, Reply, SlackJob};
pub use lane::{Lane, LaneClass};
pub use login::{Login, LoginEnd, PendingLogin, Token};
pub use masking::Masking;
pub use pausegate_wire::{
    Ack, Action, CardState, CardView, ClaimTerms, Closed, Decision, Denial, Edit, Grant, GrantEnd,
    HandbackState, HandbackView, Hold, KeyView, Lapse, NewClaim, Outcome, PauseView, Raise, Reason,
    Release, ReplyTo, Request, Status, StepUp, Vote,
};
pub use recalled::Recalled;
pub use refusal::{Code, Refusal, check_depth, check_json, check_length, check_positive};
pub use reply_to::Conversation;
pub use request::Submission;
pub use state::{Card, CardCopy, CopyTo, Handback, Heading, Pause, RunName, State, StoredMasks};
pub use step_up::STEP_UP_LIFETIME;
pub use stored_request::{StoredAction, StoredRequest};
pub use timed::Timed;
pub use verdict::{Lift, StepUpProof, Verb, Verdict};
