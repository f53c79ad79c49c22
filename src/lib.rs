//! Pausegate: a self-hosted approval bot for AI agents.

pub mod sandbox;
