//! `pausegate audit export`.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use pausegate_agent::client::{Client, Connection};
use reqwest::{Method, Response};

use super::When;
use crate::{
    audit::{failure_of, is_trailer},
    cli::remote::output::{print_json, remark},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    when: When,
    /// Only jsonl, the default, can be verified. csv is for spreadsheets, and is the default for
    /// a file whose name ends in .csv.
    #[arg(long, value_parser = ["jsonl", "csv"])]
    format: Option<String>,
    /// Write here instead of to standard output. The file appears only once it is complete.
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let client = Client::new(&args.connection)?;
    let output = args.output.filter(|path| path != Path::new("-"));
    let extension = output.as_deref().and_then(Path::extension);
    let is_named_csv = extension.is_some_and(|it| it.eq_ignore_ascii_case("csv"));
    let is_csv = args.format.map_or(is_named_csv, |format| format == "csv");
    let request = (client.request(Method::GET, &["v1", "audit", "export"]))
        .query(&args.when.period())
        .query(&[("format", if is_csv { "csv" } else { "jsonl" })]);
    let response = client.send(request).await?;
    match output {
        Some(path) => save(response, is_csv, &path).await,
        None if io::stdout().is_terminal() && !is_csv => {
            let show = |lines: &[u8]| print_json(String::from_utf8_lossy(lines).trim_end());
            copy(response, is_csv, show).await
        }
        None => {
            let copied = copy(response, is_csv, |lines| Ok(io::stdout().write_all(lines)?)).await;
            copied.or_else(|error| match error.downcast_ref().map(io::Error::kind) {
                Some(io::ErrorKind::BrokenPipe) => Ok(()),
                _ => Err(error),
            })
        }
    }
}

async fn save(response: Response, is_csv: bool, path: &Path) -> anyhow::Result<()> {
    // A device, a pipe or a link is written through, not replaced.
    let is_direct = fs::symlink_metadata(path).is_ok_and(|found| !found.is_file());
    let draft = match is_direct {
        true => path.to_owned(),
        false => path.with_added_extension("partial"),
    };
    let cannot = || format!("cannot write {}", path.display());
    let mut file = File::create(&draft).with_context(cannot)?;
    let write = |lines: &[u8]| file.write_all(lines).with_context(cannot);
    (copy(response, is_csv, write).await).map_err(|error| {
        anyhow!(
            "{error:#}. The part that was downloaded is in {}",
            draft.display()
        )
    })?;
    if !is_direct {
        fs::rename(&draft, path).with_context(cannot)?;
    }
    remark(format!("wrote {}", path.display()));
    Ok(())
}

/// Passes on whole lines, and fails unless the export reached its end.
async fn copy(
    mut response: Response,
    is_csv: bool,
    mut write: impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    const CUT_OFF: &str = "the export was cut off: try again, and see the service's log";
    let (mut pending, mut last_line) = (Vec::new(), Vec::new());
    while let Some(chunk) = response.chunk().await.map_err(|_| anyhow!(CUT_OFF))? {
        let end = chunk.iter().rposition(|byte| *byte == b'\n');
        let (whole, rest) = chunk.split_at(end.map_or(0, |end| end + 1));
        if !whole.is_empty() {
            pending.extend_from_slice(whole);
            write(&pending)?;
            let last = pending.rsplit(|byte| *byte == b'\n').nth(1);
            last.unwrap_or_default().clone_into(&mut last_line);
            pending.clear();
        }
        pending.extend_from_slice(rest);
    }
    let last_line = String::from_utf8_lossy(&last_line);
    match failure_of(&last_line) {
        Some(why) => bail!("the export is incomplete: {why}"),
        None if pending.is_empty() && (is_csv || is_trailer(&last_line)) => Ok(()),
        None => bail!(CUT_OFF),
    }
}
