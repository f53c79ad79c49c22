//! Pausegate: a self-hosted approval bot for AI agents. `docs/architecture.md` has the map.

pub mod api;
pub mod audit;
pub mod audit_log;
pub mod base;
pub mod cli;
pub mod client;
pub mod config;
pub mod console;
pub mod delivery;
pub mod display;
pub mod email;
pub mod gate;
pub mod harbor;
pub mod hook;
pub mod jobs;
pub mod mcp;
pub mod pause;
pub mod policy;
pub mod proxy;
pub mod run;
pub mod sandbox;
pub mod server;
pub mod shell;
pub mod slack;
pub mod store;
