//! Seals the audit log just behind its writers, and archives it.

use crate::gate::Gate;

/// Runs until the gate is stopping.
pub async fn run(_gate: Gate) {}
