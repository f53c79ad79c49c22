//! `runs`.

use pausegate_wire::{text::shortened, words};

use super::{
    api::{Common, Page, Paging},
    input,
    output::{remark, table, word},
};
use crate::run::{RunView, Stop};

#[derive(clap::Args)]
pub struct Args {
    /// Only those in this state.
    #[arg(long, value_parser = ["running", "pausing", "paused", "finished", "cancelled"])]
    state: Option<String>,
    /// Only those of this workflow.
    #[arg(long, value_parser = input::name)]
    workflow: Option<String>,
    /// Only those of the agent key with this name.
    #[arg(long, value_parser = input::name)]
    key: Option<String>,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    common: Common,
}

pub async fn list(args: Args) -> anyhow::Result<()> {
    let api = args.common.connect()?;
    let filter = [
        ("state", args.state),
        ("workflow", args.workflow),
        ("key", args.key),
    ];
    let request = || api.get(&["runs"]).query(&filter);
    let as_table = |runs: Vec<RunView>| {
        let header = ["RUN", "STATE", "KEY", "WORKFLOW", "STEP", "HELD", "ACTIVE"];
        table(&header, runs.into_iter().map(row))
    };
    api.list(request, &args.paging, "runs", as_table).await?;
    if api.json {
        return Ok(());
    }
    // A held workflow may have no runs to show for it.
    let stops = match api.client.fetch(api.get(&["workflows"])).await {
        Ok(Page::<Stop> { items, .. }) => items,
        Err(error) if error.has_code("not_allowed") => Vec::new(),
        Err(error) => return Err(error.into()),
    };
    for stop in stops {
        let by = words::actor(&stop.by);
        let held = format!("workflow {} is held by {by}", stop.workflow);
        remark(words::with_note(held, stop.note.as_deref()));
    }
    Ok(())
}

fn row(run: RunView) -> Vec<String> {
    let name = |name: Option<String>| shortened(name.as_deref().unwrap_or("-"), 30).into();
    vec![
        // Whole, since other commands take it.
        run.run_id,
        word(run.state),
        run.key,
        name(run.workflow),
        name(run.step),
        run.held_messages.to_string(),
        words::ago(run.updated_at),
    ]
}
