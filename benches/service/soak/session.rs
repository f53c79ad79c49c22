//! One engineer's sessions, with the requests that the hook makes, and the person who answers them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use ulid::Ulid;

use super::calls::{Call, PROJECT, Sources};
use crate::{
    harness::*,
    load::{self, Line},
    rig::Rig,
};

const BY_RULE: &str = "approved by rule";
const BY_GRANT: &str = "under a grant";
const IN_SLACK: &str = "decided in Slack";
const BY_API: &str = "decided through the API";
const LARGE: &str = "of 20 KB";
pub const KINDS: [&str; 5] = [BY_RULE, BY_GRANT, IN_SLACK, BY_API, LARGE];
/// The hook tries again for this long while Redis does not answer.
const RETRY_FOR: Duration = Duration::from_secs(2);
/// The hook's own, which is how long it would wait for a card.
const TIMEOUT: Duration = Duration::from_secs(540);

#[derive(Default)]
pub struct Tally {
    /// The calls that were answered, and whose outcome was taken.
    pub made: Vec<Ulid>,
    pub counts: BTreeMap<&'static str, usize>,
    pub refusals: Vec<String>,
}

impl Tally {
    fn count(&mut self, kind: &'static str) {
        *self.counts.entry(kind).or_default() += 1;
    }

    pub fn plus(mut self, other: Self) -> Self {
        self.made.extend(other.made);
        self.refusals.extend(other.refusals);
        for (kind, count) in other.counts {
            *self.counts.entry(kind).or_default() += count;
        }
        self
    }
}

/// The JSON string that follows `start`. Parsing every answer would take CPU from the service.
pub fn text_of<'t>(json: &'t str, start: &str) -> Option<&'t str> {
    json.split_once(start)?.1.split('"').next()
}

/// The error is the answer that refused a call.
type Answer<T> = Result<T, String>;

pub struct Engineer {
    authorization: String,
    lines: Vec<Line>,
    operator: Client,
    slack: StandIn,
    sources: Arc<Sources>,
    dice: Rng,
    tally: Tally,
}

impl Engineer {
    pub async fn new(number: usize, rig: &Rig, sources: Arc<Sources>) -> Self {
        let (mut lines, token) = (Vec::new(), keys::token(&super::key_name(number)));
        for port in &rig.ports {
            lines.push(Line::open(*port).await);
        }
        Self {
            authorization: format!("Authorization: Bearer {token}\r\n"),
            operator: rig.app.operator().on(number % lines.len()),
            lines,
            slack: rig.app.slack.clone(),
            sources,
            dice: Rng::with_seed(number as u64),
            tally: Tally::default(),
        }
    }

    /// Works until `calls` have been `begun` by all engineers together.
    pub async fn work(mut self, begun: Arc<AtomicUsize>, calls: usize) -> Tally {
        while begun.load(Ordering::Relaxed) < calls {
            let run = format!("{:036x}", self.dice.u128(..));
            for _ in 0..self.dice.u32(20..480) {
                if begun.fetch_add(1, Ordering::Relaxed) >= calls {
                    break;
                }
                let call = self.sources.call(&mut self.dice);
                match self.make(&run, &call).await {
                    Ok(id) => self.tally.made.push(id),
                    Err(refusal) => self.tally.refusals.push(refusal),
                }
            }
            // One session in ten is killed, and never says that it has ended.
            if self.dice.u8(..10) > 0 {
                let path = format!("/v1/runs/{run}/finish");
                let ended = self.post(&path, "", r#"{"reusable":true}"#).await;
                // A run with nothing open may have given way already.
                let refusal = ended.err().filter(|answer| !answer.starts_with("404"));
                self.tally.refusals.extend(refusal);
            }
        }
        self.tally
    }

    async fn post(&mut self, path: &str, headers: &str, body: &str) -> Answer<String> {
        self.send("POST", path, headers, body).await
    }

    /// Each request goes to either replica, as behind a load balancer.
    async fn send(
        &mut self,
        method: &str,
        path: &str,
        headers: &str,
        body: &str,
    ) -> Answer<String> {
        let request = load::request(
            method,
            path,
            &format!("{}{headers}", self.authorization),
            body,
        );
        let began = Instant::now();
        loop {
            let replica = self.dice.usize(..self.lines.len());
            let line = &mut self.lines[replica];
            line.send(&request).await;
            let status = line.receive().await;
            let answer = String::from_utf8(std::mem::take(&mut line.body)).unwrap();
            if status < 300 {
                return Ok(answer);
            }
            if !answer.contains("store_unavailable") || began.elapsed() > RETRY_FOR {
                return Err(format!("{status} from {path}: {answer}"));
            }
            self.tally.count("requests sent again");
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    async fn make(&mut self, run: &str, call: &Call) -> Answer<Ulid> {
        let Call {
            tool,
            subject,
            args,
            ..
        } = call;
        let body = format!(
            r#"{{"run_id":"{run}","workflow":"claude-code","summary":"Claude Code wants to use {tool}: {subject}","action":{{"tool":"{tool}","args":{args}}},"editable":true,"timeout":540,"labels":{{"client":"claude-code","cwd":"{PROJECT}","home":"/home/dana","project":"{PROJECT}","via":"hook"}},"withdraw_after":15,"claim":{{"lease":10}}}}"#
        );
        let key = self.dice.u128(..);
        let headers =
            format!("Idempotency-Key: {key:032x}\r\nIdempotency-Scope: retry\r\nPrefer: ack\r\n");
        let pause = self.post("/v1/pauses", &headers, &body).await?;
        let id = text_of(&pause, r#""id":""#).unwrap();
        if args.len() > 20_000 {
            self.tally.count(LARGE);
        }
        let (token, outcome) = match text_of(&pause, r#""claim":{"token":""#) {
            Some(token) => {
                let is_by_rule = pause.contains(r#""route":"coding-routine""#);
                self.tally
                    .count(if is_by_rule { BY_RULE } else { BY_GRANT });
                (token.to_owned(), "ran")
            }
            None => self.wait_for_person(run, id, call).await?,
        };
        let (path, ack) = (
            format!("/v1/claims/{token}/ack"),
            format!(r#"{{"outcome":"{outcome}"}}"#),
        );
        self.post(&path, "Prefer: return=minimal\r\n", &ack).await?;
        // A channel takes one post at a time, and a real team never outruns it as the soak could.
        if let Some(card) = self.slack.cards(id).pop().filter(|_| outcome == "ran") {
            let told = self.slack.wait_reply(&card, |_| true).await;
            told.map_err(|_| format!("no outcome in the thread of {id}"))?;
        }
        Ok(id.parse().unwrap())
    }

    /// Gives the claim's token, and the outcome to report with it.
    async fn wait_for_person(
        &mut self,
        run: &str,
        id: &str,
        call: &Call,
    ) -> Answer<(String, &'static str)> {
        let boundary = format!("/v1/runs/{run}/boundary");
        self.post(&boundary, "", r#"{"workflow":"claude-code"}"#)
            .await?;
        let (poll, began) = (format!("/v1/pauses/{id}?wait=250ms"), Instant::now());
        while !(self.send("GET", &poll, "", "").await?).contains(r#""card":{"state":"posted""#) {
            if began.elapsed() > TIMEOUT {
                return Err(format!("no card for {id}"));
            }
        }
        let is_denied = !call.is_build && self.dice.u8(..10) == 0;
        let verb = if is_denied { "deny" } else { "approve" };
        // A click on a card that was cut would only open the whole request.
        if call.tool == "Bash" && !call.is_build && self.dice.u8(..4) == 0 {
            let card = self.slack.cards(id).pop().unwrap();
            let clicked = self.slack.person(BOB).click(&card, verb).await;
            clicked.map_err(|error| format!("a click on {id} failed: {error}"))?;
            self.tally.count(IN_SLACK);
        } else {
            let verdict = json!({"revision": 1, "grant": call.is_build.then_some("30s")});
            let verdict = if is_denied { json!({}) } else { verdict };
            let decided = self
                .operator
                .post(&format!("/v1/pauses/{id}/{verb}"), verdict)
                .await;
            if decided.status != 200 {
                return Err(decided.text());
            }
            self.tally.count(BY_API);
        }
        let wanted = format!(r#"{{"pause_id":"{id}","lease":10,"wait":15}}"#);
        let claim = self.post("/v1/claims", "", &wanted).await?;
        let token = text_of(&claim, r#""token":""#).ok_or(format!("no claim of {id}"))?;
        if !is_denied {
            self.post(&format!("/v1/claims/{token}/ack"), "", "{}")
                .await?;
        }
        Ok((token.to_owned(), if is_denied { "skipped" } else { "ran" }))
    }
}
