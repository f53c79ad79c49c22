//! The commands: they parse flags and print.

mod audit;
#[cfg(feature = "sandbox")]
mod dev;
mod recover;
mod remote;
mod route;
mod serve;
mod setup;
mod storage;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use pausegate_agent::cli::{self as agent, block_on};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service, against real Slack and the configured Redis.
    Serve(serve::Args),
    /// Try it with no set-up: a private Redis, generated keys and a stand-in for Slack.
    #[cfg(feature = "sandbox")]
    Dev(dev::Args),
    #[command(flatten)]
    Setup(setup::Command),
    /// Say which route a sample request would take, or what a new config would have changed.
    Route(route::Args),
    #[command(flatten)]
    Remote(remote::Command),
    #[command(flatten)]
    Agent(agent::Command),
    /// Run this after restoring Redis from a backup, so that no approved action runs twice.
    Recover(recover::Args),
    /// Inspect and maintain the data in Redis: signing keys, budgets and damaged pauses.
    #[command(subcommand)]
    Storage(storage::Command),
    /// Read, export and verify the audit log.
    #[command(subcommand)]
    Audit(audit::Command),
}

/// The `--config` flag.
#[derive(clap::Args)]
struct ConfigFile {
    /// The config file.
    #[arg(
        long = "config",
        short = 'c',
        value_name = "FILE",
        env = "PAUSEGATE_CONFIG",
        default_value = "pausegate.toml"
    )]
    path: std::path::PathBuf,
}

pub fn main() -> ExitCode {
    agent::main(|cli: Cli| match cli.command {
        Command::Agent(command) => command.run(),
        Command::Serve(args) => block_on(serve::run(args)),
        Command::Recover(args) => block_on(recover::run(args)),
        Command::Storage(command) => block_on(storage::run(command)),
        #[cfg(feature = "sandbox")]
        Command::Dev(args) => block_on(dev::run(args)),
        Command::Setup(command) => block_on(setup::run(command)),
        Command::Route(args) => route::run(args),
        Command::Remote(command) => block_on(remote::run(command)),
        Command::Audit(command) => block_on(audit::run(command)),
    })
}
