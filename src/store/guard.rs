//! The conditions that a commit can depend on. `commit.lua` checks them.

use pausegate_wire::time::Time;

use super::plan::{KeyRef, NO_KEY, Plan};

pub(super) enum Guard<'a> {
    /// A hash has no such field.
    Absent {
        hash: KeyRef,
        field: &'a str,
    },
    /// A hash's field has this value. An empty value also stands for no field.
    Equals {
        hash: KeyRef,
        field: &'a str,
        value: &'a str,
    },
    FieldStarts {
        hash: KeyRef,
        field: &'a str,
        with: &'a [u8],
    },
    FirstItemStarts {
        list: KeyRef,
        with: &'a [u8],
    },
    ScoreAtLeast {
        set: KeyRef,
        member: &'a str,
        score: i64,
    },
    /// An index has room for one more member under a facet.
    Fewer {
        index: KeyRef,
        facet: &'a str,
        than: usize,
    },
    /// An owner has no more open work than this.
    UsageWithin {
        owner: &'a str,
        bytes: i128,
    },
    /// The same for all that it keeps: its open work and its stubs.
    KeptWithin {
        owner: &'a str,
        bytes: i128,
    },
    /// All owners together keep no more than `all`, or than `all_if_little` if this one keeps no
    /// more than `little`.
    RoomLeft {
        owner: &'a str,
        little: i128,
        all: i128,
        all_if_little: i128,
    },
    /// By Redis's clock.
    Before(Time),
    From(Time),
}

impl Guard<'_> {
    pub fn add_to(self, plan: &mut Plan) {
        match self {
            Self::Absent { hash, field } => plan.guard("absent", hash, field),
            Self::Equals { hash, field, value } => plan.guard("equals", hash, (field, value)),
            Self::FieldStarts { hash, field, with } => plan.guard("starts", hash, (field, with)),
            Self::FirstItemStarts { list, with } => plan.guard("leads", list, with),
            Self::ScoreAtLeast { set, member, score } => {
                plan.guard("atleast", set, (member, score))
            }
            Self::Fewer { index, facet, than } => plan.guard("fewer", index, (facet, than)),
            Self::UsageWithin { owner, bytes } => {
                plan.guard("within", NO_KEY, (owner, bytes.to_string()))
            }
            Self::KeptWithin { owner, bytes } => {
                plan.guard("keeps", NO_KEY, (owner, bytes.to_string()))
            }
            Self::RoomLeft {
                owner,
                little,
                all,
                all_if_little,
            } => {
                let limits = [little, all, all_if_little].map(|bytes| bytes.to_string());
                plan.guard("shares", NO_KEY, (owner, &limits[..]))
            }
            Self::Before(deadline) => plan.guard("before", NO_KEY, deadline.millis()),
            Self::From(start) => plan.guard("from", NO_KEY, start.millis()),
        }
    }
}
