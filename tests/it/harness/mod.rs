//! A whole installation for one test: a Redis, the stand-in Slack, and real `pausegate serve`
//! processes.
//!
//! ```ignore
//! let app = App::start().await;
//! let id = app.create(json!({"summary": "Drop the staging tables"})).await;
//! app.click(ALICE, &app.card(&id).await, "approve").await;
//! app.wait_status(&id, "approved").await;
//! assert_eq!(app.audit_events(&id).await, ["pause.requested", "pause.approved"]);
//! ```
//!
//! A test fails if a server panicked or sent Slack something malformed, and a failed test prints
//! the servers' logs.

mod app;
mod certificates;
mod client;
mod conversation;
mod probes;
mod process;
mod records;
mod relay;
mod servers;
mod setup;

use std::time::{Duration, Instant};

pub use app::App;
pub use certificates::{make_certificates, make_leaf, server_tls, terminate_tls};
pub use client::{Client, Reply};
pub use pausegate_sandbox::{
    redis::PrivateRedis,
    slack::{Fault, Message, StandIn, Transport, View, ids::*},
};
pub use process::{Output, PROGRAM, Process, Signal, command_for, pausegate};
pub use records::{CHECKPOINT, REQUEST, STATE};
pub use relay::Relay;
pub use serde_json::{Value, json};
pub use servers::{redis_line, redis_text, standby_of};
pub use setup::{Setup, keys};

/// How long any wait lasts before it fails the test.
pub const PATIENCE: Duration = Duration::from_secs(45);

/// Polls until `look` finds something. Only for what has no signal to wait on.
pub async fn eventually<T>(what: &str, look: impl AsyncFnMut() -> Option<T>) -> T {
    eventually_within(PATIENCE, what, look).await
}

pub async fn eventually_within<T>(
    patience: Duration,
    what: &str,
    mut look: impl AsyncFnMut() -> Option<T>,
) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < patience, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Says that a test skips for want of others' data. The test runner would hide an `eprintln!`.
pub fn skipped_without(folder: &std::path::Path) {
    let line = format!("skipped: no published payloads in {}\n", folder.display());
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

/// Makes two tests of each `async fn name(transport: Transport)`: `name::http` and `name::socket`.
#[macro_export]
macro_rules! over_both_transports {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn http() {
                super::$name($crate::harness::Transport::Http).await;
            }

            #[tokio::test]
            async fn socket() {
                super::$name($crate::harness::Transport::Socket).await;
            }
        }
    )+};
}
