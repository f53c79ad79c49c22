//! The life of a request from its owner's side: create, wait, claim, ack. Each call is safe to
//! repeat, and is repeated through an outage until the time that the caller gives.

use std::time::Duration;

use pausegate_wire::{
    Ack, HandbackState, PauseView, Request, Status, backoff, crypto::random_bytes, time::Span,
};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until};
use ulid::Ulid;

use super::{Client, ClientError};

/// How long an answer may take, beyond any wait that we asked for.
const ANSWER_TIME: Duration = Duration::from_secs(10);
/// A replica that is shutting down ends every wait at once.
const SHORTEST_POLL: Duration = Duration::from_millis(250);

type Result<T> = std::result::Result<T, ClientError>;

#[derive(Deserialize)]
pub struct Claim {
    pub token: String,
    pub pause: PauseView,
}

#[derive(Deserialize)]
pub(super) struct Boundary {
    pub proceed: bool,
    pub hold: Option<PauseView>,
}

pub enum Handover {
    Ours(Box<Claim>),
    /// The run is held, or has a claim that may yet lapse.
    NotYet,
    /// Someone else has acked it, or it has failed.
    Gone(Box<PauseView>),
}

pub fn new_run_id(prefix: &str) -> String {
    format!("{prefix}-{}", hex::encode(random_bytes::<6>()))
}

#[derive(Clone)]
pub struct Agent {
    client: Client,
    /// Told when an outage begins, and with `None` when it is over.
    on_outage: fn(Option<&ClientError>),
}

impl Agent {
    pub fn new(client: Client, on_outage: fn(Option<&ClientError>)) -> Self {
        Self { client, on_outage }
    }

    /// Fails at once if nothing answers, since that is more often a wrong address than a restart.
    pub async fn create(&self, request: &Request, until: Instant) -> Result<PauseView> {
        let probe = self.client.request(Method::GET, &["healthz"]);
        let probed = self.client.send(probe.timeout(ANSWER_TIME)).await;
        if let Err(error @ ClientError::Unreachable { .. }) = probed {
            let hint = "check that it is running, and PAUSEGATE_URL";
            return Err(ClientError::Setup(format!("{error}: {hint}")));
        }
        self.create_without_probe(request, until).await
    }

    pub(super) async fn create_without_probe(
        &self,
        request: &Request,
        until: Instant,
    ) -> Result<PauseView> {
        let key = hex::encode(random_bytes::<16>());
        let create = || {
            (self.post(&["v1", "pauses"]))
                .header("idempotency-key", &key)
                .json(request)
        };
        self.fetch(until, create).await
    }

    /// The pause, as soon as it resolves or the wait ends.
    pub async fn look(&self, id: Ulid, wait: Duration, until: Instant) -> Result<PauseView> {
        let soonest = Instant::now() + wait.min(SHORTEST_POLL);
        let look = || {
            (self.client)
                .request(Method::GET, &["v1", "pauses", &id.to_string()])
                .query(&[("wait", Span(wait))])
                .timeout(wait + ANSWER_TIME)
        };
        let pause: PauseView = self.fetch(until, look).await?;
        if pause.status == Status::Pending {
            sleep_until(soonest).await;
        }
        Ok(pause)
    }

    pub async fn claim(
        &self,
        id: Ulid,
        lease: Span,
        wait: Duration,
        until: Instant,
    ) -> Result<Handover> {
        let soonest = Instant::now() + wait.min(SHORTEST_POLL);
        let body = json!({"pause_id": id, "lease": lease, "wait": Span(wait)});
        let claim = || async {
            let request = self.post(&["v1", "claims"]).json(&body);
            let request = request.timeout(wait + ANSWER_TIME);
            let response = self.client.send(request).await?;
            match response.status() {
                StatusCode::NO_CONTENT => Ok(None),
                _ => self.client.read(response).await.map(Some),
            }
        };
        if let Some(claim) = self.persist(until, claim).await? {
            return Ok(Handover::Ours(claim));
        }
        let pause = self.look(id, Duration::ZERO, until).await?;
        if let HandbackState::Done | HandbackState::Failed = pause.handback.state {
            return Ok(Handover::Gone(Box::new(pause)));
        }
        sleep_until(soonest).await;
        Ok(Handover::NotYet)
    }

    pub async fn extend(&self, claim: &Claim, lease: Span, until: Instant) -> Result<()> {
        let path = ["v1", "claims", &claim.token, "extend"];
        self.tell(until, || self.post(&path).json(&json!({"lease": lease})))
            .await
    }

    pub async fn ack(&self, token: &str, ack: &Ack, until: Instant) -> Result<()> {
        let path = ["v1", "claims", token, "ack"];
        self.tell(until, || self.post(&path).json(ack)).await
    }

    /// The pause afterwards, which someone may have resolved first.
    pub async fn cancel(&self, id: Ulid, note: Option<&str>, until: Instant) -> Result<PauseView> {
        let path = ["v1", "pauses", &id.to_string(), "cancel"];
        let cancel = || self.post(&path).json(&json!({"note": note}));
        match self.fetch(until, cancel).await {
            Err(error) if error.has_code("not_pending") => self.look(id, ANSWER_TIME, until).await,
            cancelled => cancelled,
        }
    }

    pub(super) async fn boundary(
        &self,
        run_id: &str,
        workflow: Option<&str>,
        until: Instant,
    ) -> Result<Boundary> {
        let (path, body) = (
            ["v1", "runs", run_id, "boundary"],
            json!({"workflow": workflow}),
        );
        self.fetch(until, || self.post(&path).json(&body)).await
    }

    pub async fn finish_run(&self, run_id: &str, until: Instant) -> Result<()> {
        self.tell(until, || self.post(&["v1", "runs", run_id, "finish"]))
            .await
    }

    /// Shows the run as finished until its id is used again.
    pub async fn rest_run(&self, run_id: &str, until: Instant) -> Result<()> {
        let (path, body) = (["v1", "runs", run_id, "finish"], json!({"reusable": true}));
        self.tell(until, || self.post(&path).json(&body)).await
    }

    fn post(&self, path: &[&str]) -> RequestBuilder {
        self.client.request(Method::POST, path).timeout(ANSWER_TIME)
    }

    async fn tell(&self, until: Instant, request: impl Fn() -> RequestBuilder) -> Result<()> {
        let sent = self.persist(until, || self.client.send(request())).await;
        sent.map(drop)
    }

    async fn fetch<T: DeserializeOwned>(
        &self,
        until: Instant,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<T> {
        self.persist(until, || self.client.fetch(request())).await
    }

    async fn persist<T, F>(&self, until: Instant, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut failures = 0;
        loop {
            match attempt().await {
                Err(error) if error.is_passing() && Instant::now() < until => {
                    if failures == 0 {
                        (self.on_outage)(Some(&error));
                    }
                }
                ended => {
                    if failures > 0 && ended.is_ok() {
                        (self.on_outage)(None);
                    }
                    return ended;
                }
            }
            let delay = backoff::exponential(failures, SHORTEST_POLL, Duration::from_secs(2));
            sleep(delay).await;
            failures += 1;
        }
    }
}
