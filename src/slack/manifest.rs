//! The Slack app's manifests.

pub const SOCKET: &str = include_str!("../../manifests/slack/socket.json");
pub const HTTP: &str = include_str!("../../manifests/slack/http.json");
