//! `proxy`: stands in front of an MCP server, and gates every `tools/call`.
//!
//! It relays messages as they were written and takes no part in the handshake, so the two ends
//! settle the protocol's version themselves.

mod gatekeeper;
mod hints;
mod http;
mod message;
mod stdio;

use std::{net::SocketAddr, path::Path, process::ExitCode, time::Duration};

use anyhow::ensure;
use gatekeeper::Gatekeeper;
use pausegate_wire::time::Span;
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

use crate::{
    client::{Agent, Connection, new_run_id},
    gating::RequestFlags,
    terminal::remark,
};

/// How long closing the cards may delay the exit. Some clients kill a server after two seconds.
const CLEANUP_TIME: Duration = Duration::from_millis(1500);
/// No byte of a response is sent before the decision, and clients wait a minute for the first.
const LONGEST_HTTP_HOLD: Span = Span::seconds(50);

#[derive(clap::Args)]
#[group(id = "proxy")]
pub struct Args {
    /// The address of a Streamable HTTP server, in place of a command.
    #[arg(long, value_name = "URL", conflicts_with = "command")]
    upstream: Option<Url>,
    /// Where to serve it. Clients send PAUSEGATE_PROXY_TOKEN as their bearer token.
    #[arg(
        long,
        value_name = "ADDRESS",
        default_value = "127.0.0.1:8090",
        conflicts_with = "command"
    )]
    listen: SocketAddr,
    /// What to call the server on cards and in the label `server`. By default, its program or host.
    #[arg(long)]
    name: Option<String>,
    /// How long to hold a call before answering "pending". Keep it under the client's time-out.
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    hold: Span,
    /// The run of every request. By default, a new one each time the proxy starts.
    #[arg(long)]
    run_id: Option<String>,
    #[command(flatten)]
    request: RequestFlags,
    #[command(flatten)]
    connection: Connection,
    /// The command that starts a stdio server.
    #[arg(last = true, required_unless_present = "upstream")]
    command: Vec<String>,
}

impl Args {
    fn server_name(&self) -> String {
        const LAUNCHERS: [&str; 8] = [
            "npx", "bunx", "uvx", "pipx", "node", "python", "python3", "run",
        ];
        let host = self.upstream.as_ref().and_then(Url::host_str);
        let files = self.command.iter().filter(|word| !word.starts_with('-'));
        let mut files = files.filter_map(|word| Path::new(word).file_name()?.to_str());
        let program = files.find(|file| !LAUNCHERS.contains(file));
        self.name
            .as_deref()
            .or(host)
            .or(program)
            .unwrap_or("mcp")
            .into()
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    ensure!(
        args.upstream.is_none() || args.hold <= LONGEST_HTTP_HOLD,
        "over HTTP, --hold must be at most {LONGEST_HTTP_HOLD}, or clients give up on the call"
    );
    let agent = Agent::new(&args.connection)?;
    let (server, run_id) = (args.server_name(), args.run_id.clone());
    let mut template = args.request.draft(
        "proxy",
        "mcp-proxy",
        &run_id.unwrap_or_else(|| new_run_id("proxy")),
    );
    template.labels.insert("server".into(), server.clone());
    let gatekeeper = Gatekeeper::new(agent, template, server, args.hold.0);

    let ran = match args.upstream {
        Some(upstream) => http::serve(gatekeeper.clone(), upstream, args.listen).await,
        None => stdio::serve(gatekeeper.clone(), &args.command).await,
    };
    gatekeeper.close(CLEANUP_TIME, args.run_id.is_none()).await;
    ran
}

/// Listens from now on, and ends at the first signal to stop.
fn told_to_stop() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
