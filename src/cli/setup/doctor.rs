//! `doctor`.

use std::process::ExitCode;

use pausegate_wire::time::Span;

use crate::{cli::ConfigFile, doctor};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Open a Socket Mode connection, to find stray ones. It can swallow a real click meanwhile.
    #[arg(long)]
    count_connections: bool,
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

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let options = doctor::Options {
        count_connections: args.count_connections,
        send_test: args.send_test,
        click_timeout: args.timeout,
    };
    doctor::run(&args.config.path, &options).await
}
