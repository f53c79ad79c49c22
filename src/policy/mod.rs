//! The operator's rules: which route a request takes, and who may decide it.

mod commands;
mod condition;
mod doubt;
mod effects;
mod facts;
mod grant;
mod hours;
mod masked;
mod people;
mod requester;
mod roster;
mod route;
mod routing;

pub use effects::{Catalog, Effect};
pub use facts::Facts;
pub use grant::{Field, GrantRule};
pub use masked::{Choice, MaskedChooser};
pub use pausegate_wire::RequesterMatch;
pub use people::{
    Approver, ChannelId, Directory, LookupFailed, Person, Profiles, UserId, Via, entitlement,
};
pub use requester::{Likeness, RequireRequester, find_requester, likeness};
pub use roster::{Dated, Roster};
pub use route::{Auto, EmailWhen, Notify, Route, Tier};
pub use routing::{Claim, Fit, Grounds, Routing, RoutingError, choose};
