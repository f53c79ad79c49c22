//! `approve`, `deny` and `escalate`.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, bail, ensure};
use pausegate_agent::client::ClientError;
use pausegate_wire::{
    json::{Raw, Tree},
    words,
};

use super::{
    api::{Api, Body},
    describe, input,
    pauses::One,
};
use crate::pause::{PauseView, Reason, Status};

#[derive(clap::Args)]
pub struct Approve {
    /// The revision that you looked at. Without it, a terminal shows the pause and asks, and a
    /// script approves only a pause that was never edited or escalated.
    #[arg(long, value_name = "N")]
    revision: Option<u32>,
    /// Why, for the agent and the audit log.
    #[arg(long)]
    note: Option<String>,
    /// The arguments to run instead, where edits are allowed: JSON, @FILE or @-.
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    args: Option<Raw>,
    #[command(flatten)]
    pause: One,
}

#[derive(clap::Args)]
pub struct Refuse {
    /// Act only if the pause is still at this revision.
    #[arg(long, value_name = "N")]
    revision: Option<u32>,
    /// Why, for the agent and the audit log.
    #[arg(long)]
    note: Option<String>,
    #[command(flatten)]
    pause: One,
}

pub async fn approve(args: Approve) -> anyhow::Result<()> {
    let (api, id) = (args.pause.common.connect()?, args.pause.id.to_string());
    let revision = match args.revision {
        Some(revision) => revision,
        None if io::stdin().is_terminal() && io::stderr().is_terminal() => {
            confirm(&api, &id, args.args.as_ref()).await?
        }
        None => 1,
    };
    let body = (Body::note(args.note))
        .with("revision", Some(revision))
        .with("args", args.args);
    let request = api.post(&["pauses", &id, "approve"], &body);
    let approved = api.report(request, describe::outcome).await;
    approved.map_err(|error| match error.downcast_ref::<ClientError>() {
        Some(refusal) if refusal.has_code("stale_revision") => anyhow::anyhow!(
            "not approved: {refusal}. Run `pausegate show {id}`, then approve with --revision"
        ),
        _ => error,
    })
}

/// Gives the revision that the person saw and said yes to.
async fn confirm(api: &Api, id: &str, edit: Option<&Raw>) -> anyhow::Result<u32> {
    let pause: PauseView = api.client.fetch(api.get(&["pauses", id])).await?;
    if pause.status != Status::Pending {
        bail!("this pause is already {}", words::status_line(&pause));
    }
    ensure!(
        pause.reason == Reason::ApprovalRequired,
        "this pause has no action to approve: resume it or deny it"
    );
    let mut fields = describe::in_full(&pause);
    if let Some((args, edit)) = pause.args().zip(edit) {
        ensure!(
            !edit.nests_deeper_than(Tree::DEEPEST),
            "the edit nests too deeply"
        );
        describe::add_changes(&mut fields, "Your edit", args, edit, &[]);
    }
    let (shown, revision) = (fields.text(), pause.revision);
    let prompt = format!("{shown}\n\nApprove revision {revision}? [y/N] ");
    let answer = tokio::task::spawn_blocking(move || {
        io::stderr().write_all(prompt.as_bytes())?;
        io::stdin().lines().next().transpose()
    });
    let answer = answer.await?.context("cannot ask on this terminal")?;
    let answer = answer.unwrap_or_default().trim().to_lowercase();
    ensure!(
        answer == "y" || answer == "yes",
        "not approved; the pause is unchanged"
    );
    Ok(revision)
}

pub async fn refuse(verb: &str, args: Refuse) -> anyhow::Result<()> {
    let (api, id) = (args.pause.common.connect()?, args.pause.id.to_string());
    let body = Body::note(args.note).with("revision", args.revision);
    api.report(api.post(&["pauses", &id, verb], &body), describe::outcome)
        .await
}
