//! What the checks of Slack share.

use crate::{
    config::Config,
    doctor::report::Report,
    policy::{Route, Tier},
    slack::{Api, Class, Failure, People},
    store::Store,
};

pub struct Checker<'a> {
    pub api: Api,
    pub people: People,
    pub config: &'a Config,
    /// `None` if Redis could not be used.
    pub store: Option<Store>,
    pub report: &'a mut Report,
}

pub fn tiers(route: &Route) -> impl Iterator<Item = Tier<'_>> {
    (0..).map_while(|number| route.tier(number))
}

pub fn with_hint(failure: &Failure) -> String {
    match failure.class.is_transient() {
        true => format!(
            "{failure}. If it lasts, check slack.api_url, and that this machine can reach it \
             directly or through HTTPS_PROXY"
        ),
        false => failure.to_string(),
    }
}

/// Waits out a rate limit once, which a long list of approvers can meet.
pub async fn patiently<T>(call: impl AsyncFn() -> Result<T, Failure>) -> Result<T, Failure> {
    let answer = call().await;
    let Err(Class::Throttled(wait)) = answer.as_ref().map_err(|failure| failure.class) else {
        return answer;
    };
    tokio::time::sleep(wait).await;
    call().await
}
