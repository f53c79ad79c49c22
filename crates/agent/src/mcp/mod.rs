//! `mcp`: an MCP server on stdio, which is a client of the HTTP API.

mod requests;
mod result;
mod tools;

use anyhow::{Context, ensure};
use pausegate_wire::{Request, time::Span};
use rmcp::{ServiceExt, service::ServerInitializeError};

use crate::client::{Agent, Connection, new_run_id};

/// With the time to claim and ack, this stays under the minute that many clients give a call.
const LONGEST_WAIT: Span = Span::seconds(40);
/// With `withdraw_after`, no worker of the same key can take the go-ahead. It is long, since a
/// model may come back for its answer in a later session.
const WITHDRAW_AFTER: Span = Span::seconds(7 * 86_400);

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
        labels: [(requests::LABEL.0.into(), requests::LABEL.1.into())].into(),
        withdraw_after: Some(WITHDRAW_AFTER),
        ..Request::default()
    };
    let agent = Agent {
        reports_boundaries: false,
        ..Agent::new(&args.connection)?
    };
    let tools = tools::Tools {
        agent,
        template,
        longest_wait: args.wait.0,
    };
    match tools.serve(rmcp::transport::stdio()).await {
        Ok(session) => Ok(session.waiting().await.map(drop)?),
        Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
        Err(error) => Err(error).context("the client did not open an MCP session"),
    }
}
