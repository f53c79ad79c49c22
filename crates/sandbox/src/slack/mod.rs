//! A stateful stand-in for one Slack workspace with one app, on loopback.
//!
//! It answers the Web API under Slack's documented limits (`web_api`, `methods`, `limits`,
//! `rate_tiers`), acts as the people in the workspace ([`Person`]), fails on request ([`Fault`]),
//! and lets a test change the workspace (`admin`) and wait for what the app does (`observe`).
//!
//! It follows Slack's documentation and SDKs, and has not been compared with Slack itself. It
//! enforces Block Kit's limits, tokens, scopes, channel membership, the three seconds of an
//! acknowledgement and of a trigger id, and the five uses of a `response_url`. It records whom each
//! message would notify. It leaves out event retries, and the methods and blocks that we do not
//! use.
//!
//! Tests can make it simulate faults, the rate limits of channels and methods, an org-wide install,
//! an expiring token, Socket Mode being switched off, dead connections, and another app taking over
//! the slash command.
//!
//! It makes two strict guesses: the size at which blocks are too long, and that an update to a
//! message with a `rich_text` block must also have one.

mod admin;
mod blocks;
mod connections;
mod deliver;
mod directory;
mod errors;
mod faults;
mod handle;
mod limits;
mod lookups;
mod messages;
mod methods;
mod observe;
mod person;
mod rate_tiers;
mod settings;
mod socket;
mod validate;
mod view;
mod view_methods;
mod web_api;
mod workspace;

pub use blocks::Blocks;
pub use deliver::{Ack, signature};
pub use directory::{Channel, User, ids};
pub use errors::{SendError, TimedOut};
pub use faults::Fault;
pub use handle::StandIn;
pub use limits::{check_message_blocks, check_view};
pub use messages::Message;
pub use person::{Person, Surface};
pub use settings::{Credentials, Options, Settings, Transport};
pub use view::View;
pub use workspace::Call;

pub(super) fn routes() -> axum::Router<StandIn> {
    web_api::routes().merge(socket::routes())
}
