//! The Slack surface.

use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;

use crate::{
    config::LiveConfig,
    gate::{self, Gate},
    jobs::Worker,
    pause::Job,
    policy::{Directory, LookupFailed},
    store::Finish,
};

#[derive(Clone)]
pub struct Slack;

impl Slack {
    pub fn new(_config: LiveConfig) -> anyhow::Result<Self> {
        Ok(Self)
    }

    pub fn directory(&self) -> Arc<dyn Directory> {
        Arc::new(Self)
    }

    pub fn worker(&self, _gate: Gate) -> Arc<dyn Worker> {
        Arc::new(Self)
    }

    pub fn router(&self, _gate: Gate) -> Router {
        Router::new()
    }

    /// Runs until the gate is stopping.
    pub async fn run(self, _gate: Gate) {}
}

#[async_trait]
impl Worker for Slack {
    async fn run(&self, _: &Job, _: u32) -> gate::Result<Finish> {
        Ok(Finish::HoldLane(std::time::Duration::from_secs(60)))
    }
}

#[async_trait]
impl Directory for Slack {
    async fn group_members(&self, _: &str) -> Result<Arc<[String]>, LookupFailed> {
        Err(LookupFailed("not connected".into()))
    }

    async fn user_by_email(&self, _: &str) -> Result<Option<String>, LookupFailed> {
        Err(LookupFailed("not connected".into()))
    }

    async fn is_active_member(&self, _: &str) -> Result<bool, LookupFailed> {
        Err(LookupFailed("not connected".into()))
    }
}
