//! `recover`. It works straight on Redis, so that it can run before any replica does, or through a
//! running service.

use std::{path::PathBuf, process::ExitCode};

use pausegate_wire::json::Raw;

use super::remote::{
    api::{Body, Common},
    output::{count, print, print_json},
};
use crate::{config::Config, gate::Recovered, pause::Caller, server};

#[derive(clap::Args)]
pub struct Args {
    /// The service's config file. With it, no replica has to be running. Without it, the command
    /// calls the service, and needs an operator key.
    #[arg(long, short = 'c', value_name = "FILE", env = "PAUSEGATE_CONFIG")]
    config: Option<PathBuf>,
    /// Why, for the audit log.
    #[arg(long)]
    note: Option<String>,
    #[command(flatten)]
    common: Common,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let here = Some(PathBuf::from("pausegate.toml")).filter(|path| path.exists());
    match (args.config, args.common.connect(), here) {
        (Some(path), ..) | (None, Err(_), Some(path)) => {
            let gate = server::offline_gate(Config::load(&path)?, true).await?;
            let recovered = gate
                .storage()
                .recover(&Caller::system(), args.note.as_deref())
                .await?;
            match args.common.json {
                true => print_json(Raw::of(&recovered).get())?,
                false => print(&in_words(recovered))?,
            }
        }
        (None, api, _) => {
            let api = api?;
            api.report(api.post(&["recover"], &Body::note(args.note)), in_words)
                .await?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn in_words(recovered: Recovered) -> String {
    format!(
        "The rollback is recorded.\n\
         Marked as failed, because the action may have run: {}. List them with `pausegate list --handback failed`, and \
         `pausegate redeliver` those that did not.\n\
         Sent to the approvers again, with a warning: {}.\n\
         Holds and stops made since the backup are lost, so apply them again.",
        count(recovered.failed, "approval"),
        count(recovered.asked_again, "request"),
    )
}
