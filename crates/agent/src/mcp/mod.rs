//! `pausegate mcp`: an MCP server on stdio, which is a client of the HTTP API.

mod answer;
mod desk;
mod tools;

use anyhow::{Context, ensure};
use pausegate_wire::{Request, time::Span};
use rmcp::{ServiceExt, service::ServerInitializeError};

use crate::client::{Agent, Client, Connection, new_run_id};

/// With the time to claim and ack, this stays under the minute that many clients give a call.
const LONGEST_WAIT: Span = Span::seconds(40);

#[derive(clap::Args)]
#[group(id = "mcp")]
pub struct Args {
    /// The workflow of every request, for routes and for operators.
    #[arg(long, default_value = "mcp")]
    workflow: String,
    /// The run of every request. By default, a new one each time the server starts.
    #[arg(long)]
    run_id: Option<String>,
    /// The Slack user id or email address of the person that the model acts for.
    #[arg(long, value_name = "PERSON")]
    requester: Option<String>,
    /// The longest that one call of wait_for_answer waits; at most 40s.
    #[arg(long, value_name = "DURATION", default_value = "20s")]
    wait: Span,
    #[command(flatten)]
    connection: Connection,
}

pub async fn serve(args: Args) -> anyhow::Result<()> {
    ensure!(
        args.wait <= LONGEST_WAIT,
        "--wait must be at most {LONGEST_WAIT}, or clients give up on the call"
    );
    let template = Request {
        run_id: args.run_id.unwrap_or_else(|| new_run_id("mcp")),
        workflow: Some(args.workflow),
        requester: args.requester,
        ..Request::default()
    };
    let agent = Agent::new(Client::new(&args.connection)?, |_| {});
    let tools = tools::Tools::new(desk::Desk::new(agent, template), args.wait.0);
    match tools.serve(rmcp::transport::stdio()).await {
        Ok(session) => Ok(session.waiting().await.map(drop)?),
        Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
        Err(error) => Err(error).context("the client did not open an MCP session"),
    }
}
