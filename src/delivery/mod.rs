//! Pushes resolved pauses to their targets.

use std::sync::Arc;

use async_trait::async_trait;

use crate::{
    gate::{self, Gate},
    jobs::Worker,
    pause::Job,
    store::Finish,
};

pub fn worker(_gate: Gate) -> anyhow::Result<Arc<dyn Worker>> {
    Ok(Arc::new(Deliverer))
}

struct Deliverer;

#[async_trait]
impl Worker for Deliverer {
    async fn run(&self, _: &Job, _: u32) -> gate::Result<Finish> {
        Ok(Finish::HoldLane(std::time::Duration::from_secs(60)))
    }
}
