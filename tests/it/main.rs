//! Tests through HTTP, against the real binary and a real Redis.

pub mod harness;
mod sandbox;
