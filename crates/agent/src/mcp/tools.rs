//! The tools, as the model sees them.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use pausegate_wire::{Action, Reason, Request, json::Raw, time::Span};
use rmcp::{
    Json, ServerHandler,
    handler::server::wrapper::Parameters,
    model::{Implementation, ServerCapabilities, ServerConfig},
    schemars::{self, JsonSchema},
    tool, tool_handler, tool_router,
};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio_util::sync::CancellationToken;

use super::{
    requests,
    result::{ToolResult, has_rounded_number},
};
use crate::client::Agent;

/// How long a call may take beyond its wait, whatever the service does.
const OVERTIME: Duration = Duration::from_secs(15);

const INSTRUCTIONS: &str = "Before an action that is destructive, costly or hard to undo, call \
    request_approval, then wait_for_answer until the status is no longer pending. Act only on a \
    result whose `proceed` is true. A pending result or an error is never an approval.";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "schemars")]
struct Approval {
    /// What will happen, in one line that a person can take in at a glance.
    summary: String,
    /// Why, and what is at risk.
    detail: Option<String>,
    /// The tool or command that you will run.
    tool: Option<String>,
    /// Exactly the arguments that you will give it. Needs `tool`.
    args: Option<Map<String, Value>>,
    /// Let the request expire after this long, if that is sooner than the policy says.
    timeout_seconds: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "schemars")]
struct Question {
    /// The question, in one line.
    question: String,
    /// What the person needs to know to answer.
    detail: Option<String>,
    /// Answers to offer.
    options: Option<Vec<String>>,
    /// Let the question expire after this long, if that is sooner than the policy says.
    timeout_seconds: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "schemars")]
struct Waiting {
    /// From request_approval or ask_question.
    pause_id: String,
    /// Wait at most this long. Leave it out for the longest wait that is allowed.
    wait_seconds: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "schemars")]
struct Cancelling {
    /// From request_approval or ask_question.
    pause_id: String,
    /// Why it is no longer needed.
    note: Option<String>,
}

pub struct Tools {
    pub agent: Agent,
    /// What the operator set for every request.
    pub template: Request,
    pub longest_wait: Duration,
}

#[tool_router]
impl Tools {
    #[tool(
        description = "Ask a person to approve an action before you take it. Returns at once, \
            usually as pending: then call wait_for_answer. Act only when `proceed` is true.",
        annotations(destructive_hint = false)
    )]
    async fn request_approval(
        &self,
        Parameters(asked): Parameters<Approval>,
        cancelled: CancellationToken,
    ) -> Result<Json<ToolResult>, String> {
        let work = async {
            let request = Request {
                action: action(asked.tool, asked.args)?,
                summary: asked.summary,
                detail: asked.detail,
                timeout: asked.timeout_seconds.map(span),
                ..self.template.clone()
            };
            requests::open(&self.agent, &request).await
        };
        bounded(work, Duration::ZERO, cancelled).await
    }

    #[tool(
        description = "Ask a person a question. Returns at once, as pending: then call \
            wait_for_answer. An answer approves no action; use request_approval for that.",
        annotations(destructive_hint = false)
    )]
    async fn ask_question(
        &self,
        Parameters(asked): Parameters<Question>,
        cancelled: CancellationToken,
    ) -> Result<Json<ToolResult>, String> {
        let request = Request {
            reason: Reason::AwaitInput,
            summary: asked.question,
            detail: asked.detail,
            options: asked.options.unwrap_or_default(),
            timeout: asked.timeout_seconds.map(span),
            ..self.template.clone()
        };
        bounded(
            requests::open(&self.agent, &request),
            Duration::ZERO,
            cancelled,
        )
        .await
    }

    #[tool(
        description = "Wait a short while for the decision on a request, or the answer to a \
            question. While the status is pending, do not go on: call this again. A go-ahead is \
            given once.",
        annotations(destructive_hint = false)
    )]
    async fn wait_for_answer(
        &self,
        Parameters(asked): Parameters<Waiting>,
        cancelled: CancellationToken,
    ) -> Result<Json<ToolResult>, String> {
        let wanted = asked.wait_seconds.map_or(Duration::MAX, |it| span(it).0);
        let wait = wanted.min(self.longest_wait);
        bounded(
            requests::wait(&self.agent, &asked.pause_id, wait),
            wait,
            cancelled,
        )
        .await
    }

    #[tool(
        description = "Withdraw a request or a question that you no longer need.",
        annotations(destructive_hint = false, idempotent_hint = true)
    )]
    async fn cancel_request(
        &self,
        Parameters(asked): Parameters<Cancelling>,
        cancelled: CancellationToken,
    ) -> Result<Json<ToolResult>, String> {
        let work = requests::cancel(&self.agent, &asked.pause_id, asked.note.as_deref());
        bounded(work, Duration::ZERO, cancelled).await
    }
}

#[tool_handler]
impl ServerHandler for Tools {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("pausegate", env!("CARGO_PKG_VERSION")))
            .with_instructions(INSTRUCTIONS)
    }
}

fn span(seconds: u32) -> Span {
    Span::seconds(seconds.into())
}

fn action(
    tool: Option<String>,
    args: Option<Map<String, Value>>,
) -> anyhow::Result<Option<Action>> {
    ensure!(
        tool.is_some() || args.is_none(),
        "`args` needs a `tool`: name it"
    );
    ensure!(
        !args.iter().flat_map(Map::values).any(has_rounded_number),
        "`args` has a number too large to show to the approver exactly: send it as a string"
    );
    let args = Raw::of(&args);
    Ok(tool.map(|tool| Action { tool, args }))
}

/// Stops when the client gives up on the call, so that no go-ahead is used up with nobody listening.
async fn bounded(
    work: impl Future<Output = anyhow::Result<ToolResult>>,
    wait: Duration,
    cancelled: CancellationToken,
) -> Result<Json<ToolResult>, String> {
    let answer = tokio::select! {
        biased;
        () = cancelled.cancelled() => Err(anyhow!("the call was cancelled")),
        answer = work => answer,
        () = tokio::time::sleep(wait + OVERTIME) => Err(anyhow!("Pausegate did not answer in time")),
    };
    (answer.map(Json))
        .map_err(|error| format!("Nothing is approved: do not go on. Error: {error:#}"))
}
