//! `storage`. Its commands work straight on Redis, whether or not a replica runs.

use std::process::ExitCode;

use pausegate_wire::json::Raw;
use ulid::Ulid;

use super::{
    ConfigFile,
    remote::{
        input,
        output::{print, print_json},
    },
};
use crate::{
    config::Config,
    gate::{Gate, KeyUse},
    server,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Count the records under each signing key. Exits with 1 while any record needs an older key.
    Keys {
        /// Print JSON.
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Say how much of its budget each API key uses.
    Usage {
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Remove a pause that fails its integrity check.
    Remove {
        /// The pause's id.
        #[arg(value_parser = input::id)]
        id: Ulid,
        /// Why, for the audit log.
        #[arg(long)]
        note: Option<String>,
        #[command(flatten)]
        config: ConfigFile,
    },
}

async fn open(config: &ConfigFile) -> anyhow::Result<Gate> {
    server::offline_gate(Config::load(&config.path)?, false).await
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Keys { json, config } => {
            let uses = open(&config).await?.storage().key_uses().await?;
            match json {
                true => print_json(Raw::of(&uses).get())?,
                false => {
                    print(&Vec::from_iter(uses.iter().enumerate().filter_map(in_words)).join("\n"))?
                }
            }
            if uses.iter().skip(1).any(|key| !key.records.is_empty()) {
                return Ok(ExitCode::FAILURE);
            }
        }
        Command::Usage { config } => {
            let room = open(&config).await?.storage().room().await?;
            print(&format!(
                "Each API key may have {} bytes of open work. All keys together use {:.0}% of their room.",
                room.budget,
                room.used_by_all()
            ))?;
            for (key, usage) in &room.keys {
                print(&format!(
                    "{}: {:.0}% of its room, with {} bytes of open work and {} of Idempotency-Keys",
                    pausegate_wire::text::one_line(key),
                    room.used_by(usage),
                    usage.open,
                    usage.stubs
                ))?;
            }
        }
        Command::Remove { id, note, config } => {
            open(&config)
                .await?
                .storage()
                .remove_damaged(id, note.as_deref())
                .await?;
            print(&format!("Removed pause {id}. Have its agent ask again."))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn in_words((place, key): (usize, &KeyUse)) -> Option<String> {
    let counts = key
        .records
        .iter()
        .map(|(kind, count)| format!("{kind}: {count}"));
    let (counts, number) = (Vec::from_iter(counts).join(", "), place + 1);
    Some(match (&key.x, place, counts.is_empty()) {
        (None, _, true) => return None,
        (None, ..) => format!(
            "No configured key can decrypt these records, so they are damaged or their key is missing. {counts}"
        ),
        (Some(_), 0, true) => "Key 1 encrypts new records. It has none yet.".into(),
        (Some(_), 0, _) => format!("Key 1 encrypts new records. {counts}"),
        (Some(x), _, true) => format!(
            "Key {number} is no longer needed. To retire it, put \"{x}\" in retired_public_keys."
        ),
        (Some(_), ..) => format!("Key {number} is still needed. {counts}"),
    })
}
