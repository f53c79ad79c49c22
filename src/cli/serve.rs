//! `serve`.

use std::process::ExitCode;

use super::ConfigFile;
use crate::{
    config::Config,
    server::{
        self, listener,
        logs::{self, LogFormat},
    },
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Check the config file, its secrets and its certificates, and exit.
    #[arg(long)]
    check: bool,
    /// How to write the log [default: text on a terminal, and json anywhere else]
    #[arg(long, value_name = "FORMAT", env = "PAUSEGATE_LOG_FORMAT")]
    log_format: Option<LogFormat>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let path = args.config.path;
    let config = Config::load(&path)?;
    if args.check {
        server::check(&config)?;
        println!("{} is valid", path.display());
        return Ok(ExitCode::SUCCESS);
    }
    logs::start("info", args.log_format.unwrap_or_else(LogFormat::detect));
    let stop = server::stop_on_signal()?;
    let listener = listener::bind(config.listen)?;
    server::run(config, path, listener, stop).await?;
    Ok(ExitCode::SUCCESS)
}
