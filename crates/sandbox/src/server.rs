//! Starts the stand-in Slack together with its page.

use super::{
    page,
    slack::{self, Options, StandIn},
};

impl StandIn {
    /// Starts with the people, groups and channels of [`slack::ids`].
    pub async fn start(options: Options) -> anyhow::Result<Self> {
        Self::serve(options, slack::routes().merge(page::routes())).await
    }
}
