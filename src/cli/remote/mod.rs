//! The commands that talk to a running service.

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    List,
}

pub async fn run(_: Command) -> anyhow::Result<ExitCode> {
    anyhow::bail!("this build does not have the command")
}
