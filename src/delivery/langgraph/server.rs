//! The calls that resume one thread on a LangGraph Agent Server.

use reqwest::{Method, RequestBuilder, StatusCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    config::Target,
    delivery::{Failure, http},
    pause::PauseView,
};

/// A thread's state holds the whole conversation.
const LARGEST_REPLY: usize = 64 << 20;

pub struct Thread<'a> {
    pub outbound: &'a http::Outbound,
    pub target: &'a Target,
    pub pause: &'a PauseView,
}

#[derive(Deserialize)]
pub struct Run {
    pub run_id: String,
    pub assistant_id: String,
    pub status: String,
    #[serde(default)]
    pub metadata: Value,
    #[serde(default)]
    pub kwargs: Settings,
}

/// What a run is started with and the next one does not inherit. Without the breakpoints, a resumed
/// graph would run straight through them.
#[derive(Default, Serialize, Deserialize)]
pub struct Settings {
    #[serde(skip_serializing_if = "Option::is_none")]
    interrupt_before: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    interrupt_after: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    context: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    webhook: Option<Value>,
}

#[derive(Deserialize)]
pub struct State {
    #[serde(default)]
    pub values: Value,
    #[serde(default)]
    pub next: Vec<String>,
    #[serde(default)]
    pub tasks: Vec<Task>,
    pub checkpoint: Option<Place>,
}

#[derive(Deserialize)]
pub struct Place {
    pub checkpoint_id: Option<String>,
}

#[derive(Deserialize)]
pub struct Task {
    pub name: String,
    pub error: Option<Value>,
    pub result: Option<Value>,
    #[serde(default)]
    pub interrupts: Vec<Interrupt>,
    /// A subgraph's.
    pub state: Option<State>,
}

#[derive(Deserialize)]
pub struct Interrupt {
    pub id: Option<String>,
    #[serde(default)]
    pub value: Value,
    #[serde(default)]
    pub response_schema: Value,
}

impl State {
    pub fn checkpoint_id(&self) -> Option<&str> {
        self.checkpoint.as_ref()?.checkpoint_id.as_deref()
    }

    /// Some versions go on listing the interrupts of a task that has its result.
    pub fn open_tasks(&self) -> impl Iterator<Item = &Task> {
        (self.tasks.iter()).filter(|task| task.result.is_none() || self.next.contains(&task.name))
    }

    /// A node that waits without having asked anything. Any resume of the thread would run it.
    pub fn statically_gated(&self) -> Option<&str> {
        self.open_tasks().find_map(|task| {
            let inner = task.state.as_ref().and_then(Self::statically_gated);
            let is_gated = task.interrupts.is_empty() && task.result.is_none();
            inner.or(is_gated.then_some(task.name.as_str()))
        })
    }
}

impl Thread<'_> {
    pub async fn status(&self) -> Result<String, Failure> {
        #[derive(Deserialize)]
        struct Summary {
            status: String,
        }

        let summary: Summary = self.call(self.request(Method::GET, &[])).await?;
        Ok(summary.status)
    }

    pub async fn state(&self) -> Result<State, Failure> {
        let request = self.request(Method::GET, &["state"]);
        self.call(request.query(&[("subgraphs", true)])).await
    }

    /// Newest first.
    pub async fn runs(&self, limit: u32) -> Result<Vec<Run>, Failure> {
        let request = self.request(Method::GET, &["runs"]);
        self.call(request.query(&[("limit", limit)])).await
    }

    pub async fn run(&self, id: &str) -> Result<Run, Failure> {
        self.call(self.request(Method::GET, &["runs", id])).await
    }

    pub async fn start(&self, run: &impl Serialize) -> Result<Run, Failure> {
        let request = self.request(Method::POST, &["runs"]);
        self.call(request.json(run)).await
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let path = [&["threads", self.pause.run_id.as_str()], path].concat();
        let request = self.outbound.request(method, &self.target.url, &path);
        let mut request = request.timeout(self.target.timeout.0);
        if let Some(key) = &self.target.api_key {
            request = request.header("x-api-key", key.expose());
        }
        if let Some(traceparent) = &self.pause.traceparent {
            request = request.header("traceparent", traceparent);
        }
        request
    }

    async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        let response = request.send().await.map_err(http::describe)?;
        let status = response.status();
        let answered = |meaning: &str| format!("it answered {status}{meaning}");
        match status {
            _ if status.is_success() => {
                let body = http::read(response, LARGEST_REPLY).await?;
                let foreign = ", but not as an Agent Server does: check its `url`";
                serde_json::from_slice(&body).map_err(|_| answered(foreign).into())
            }
            StatusCode::NOT_FOUND => Err(Failure::Final(answered(
                ": the thread named by run_id, or the assistant, is missing, so nothing was resumed",
            ))),
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
                Err(Failure::Final(answered(
                    ": run_id must be a thread's id, and `assistant_id` one of its assistants",
                )))
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(answered(": check its `api_key`").into())
            }
            StatusCode::CONFLICT => Err(answered(": the thread is busy").into()),
            _ => Err(Failure::Passing {
                why: answered(""),
                retry_after: http::retry_after(&response),
            }),
        }
    }
}
