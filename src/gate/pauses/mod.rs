//! Requests: taking, reading, deciding and expiring them, and the grants that their approvals give.

mod cards;
mod create;
mod decide;
mod emails;
mod grants;
mod inbox;
mod plans;
mod read;
mod retention;
mod reveal;
mod timers;
mod view;
mod watch;
pub(super) mod withdrawal;

pub use create::{Created, Origin};
pub use inbox::OwnPauses;

use super::Gate;

#[derive(Clone, Copy)]
pub struct Pauses<'g> {
    pub(super) gate: &'g Gate,
}
