//! `pausegate doctor`. It posts nothing to Slack unless `--send-test` asks for that.

mod app;
mod approvers;
mod channels;
mod checker;
mod email;
mod redis;
mod send_test;
mod sign_in;

use std::{
    collections::{BTreeMap, BTreeSet},
    process::ExitCode,
};

use pausegate_wire::time::Span;

use self::checker::{Checker, tiers};
use super::report::Report;
use crate::{
    cli::ConfigFile,
    config::{Config, LiveConfig},
    slack::{Api, People},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Post a card in a route's channel and wait for a click on it [default: the first route]
    #[arg(long, value_name = "ROUTE")]
    send_test: Option<Option<String>>,
    /// How long `--send-test` waits for the click.
    #[arg(
        long,
        value_name = "TIME",
        default_value = "2m",
        requires = "send_test"
    )]
    timeout: Span,
}

pub async fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (path, mut report) = (&args.config.path, Report::default());
    match Config::load(path) {
        Err(error) if !path.exists() => report.fail(
            "config",
            format!("{error}. Name it with --config, or write one with `pausegate init`"),
        ),
        Err(error) => report.fail("config", error),
        Ok(config) => {
            report.ok("config", format!("{} is valid", path.display()));
            let store = redis::check(&config, &mut report).await;
            email::check(&config, &mut report).await;
            sign_in::check(&config, &mut report).await;
            let live = LiveConfig::new(config);
            let (config, api) = (live.get(), Api::new(live)?);
            let mut checker = Checker {
                people: People::new(api.clone()),
                api,
                config: &config,
                store,
                report: &mut report,
            };
            check_slack(&mut checker).await;
            if let Some(route) = &args.send_test {
                checker.send_test(route.as_deref(), args.timeout).await;
            }
        }
    }
    Ok(report.conclude())
}

async fn check_slack(checker: &mut Checker<'_>) {
    let bot = checker.check_bot_token().await;
    checker.check_inbound().await;
    let Some(bot) = bot else { return };
    let routes = &checker.config.routes;
    let mut channels = BTreeMap::new();
    let conversations = routes
        .iter()
        .flat_map(|route| &route.reply_in)
        .map(|id| id.0.as_str());
    let ids = routes
        .iter()
        .flat_map(tiers)
        .map(|tier| tier.channel)
        .chain(conversations);
    for id in BTreeSet::from_iter(ids) {
        channels.insert(id, checker.check_channel(id, &bot).await);
    }
    let users = checker.check_people().await;
    for route in routes {
        for (number, tier) in tiers(route).enumerate() {
            let subject = format!("route {}, tier {number}", route.name);
            checker.check_quorum(&subject, tier, &users).await;
            if let Some(Some(channel)) = channels.get(tier.channel) {
                checker
                    .check_membership(&subject, tier, channel, &users)
                    .await;
            }
        }
    }
}
