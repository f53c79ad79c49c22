//! The audit log: its entries, and the chain that makes them tamper-evident.

mod entry;

pub use entry::{ActionRecord, Actor, ActorKind, Entry, SlackMessage, Surface};
