//! The operator's rules: which route a request takes, and who may decide it.

mod condition;
mod grant;
mod hours;
mod people;
mod requester;
mod roster;
mod route;
mod shell;
mod unknown;

pub use condition::Facts;
pub use grant::{Field, GrantRule};
pub use pausegate_wire::RequesterMatch;
pub use people::{
    Approver, ChannelId, Directory, LookupFailed, Person, Profiles, UserId, Via, entitlement,
};
pub use requester::{Likeness, RequireRequester, find_requester, likeness};
pub use roster::{Dated, Roster};
pub use route::{Auto, EmailWhen, Fit, Notify, Route, RoutingError, Tier, choose};
pub use unknown::{Choice, MaskedChooser};
