//! The bridge to a Harbor runtime.

use crate::{config::HarborConfig, gate::Gate};

/// Runs until the gate is stopping.
pub async fn run(_gate: Gate, _config: HarborConfig) {}
