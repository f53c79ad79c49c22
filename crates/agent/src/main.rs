use std::process::ExitCode;

use pausegate_agent::cli;

#[derive(clap::Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: cli::Command,
}

fn main() -> ExitCode {
    cli::main(|cli: Cli| cli.command.run())
}
