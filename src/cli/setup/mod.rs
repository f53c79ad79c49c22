//! `pausegate init` and `pausegate doctor`.

mod doctor;
mod init;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a starter config, fresh secrets and the Slack app's manifest.
    Init(init::Args),
    /// Check a set-up against Redis and Slack, and say how to fix it.
    Doctor(doctor::Args),
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Init(args) => init::run(&args),
        Command::Doctor(args) => doctor::run(args).await,
    }
}
