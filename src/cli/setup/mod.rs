//! `pausegate init` and `pausegate doctor`.

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    Init,
}

pub async fn run(_: Command) -> anyhow::Result<ExitCode> {
    anyhow::bail!("this build does not have the command")
}
