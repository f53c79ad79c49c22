//! `ask`. It speaks on standard error only: standard input and output belong to the command.

mod command;
mod signals;
mod waiting;

use std::{collections::BTreeMap, pin::pin, process::ExitCode, time::Duration};

use anyhow::ensure;
use command::Gated;
use pausegate_wire::{Ack, Outcome, ReplyTo, Request, Status, time::Span};
use signals::{Signal, Signals};
use tokio::time::{Instant, timeout};
use ulid::Ulid;
use waiting::Answer;

use crate::{
    client::{Agent, Claim, Client, ClientError, Connection, Handover, new_run_id},
    flags,
    terminal::remark,
};

pub const EXIT_CODES: &str = "\
Exit codes:
  0    approved; with a command, the command's own code
  77   denied, escalated or cancelled
  124  expired with no decision
  125  pausegate itself failed, and nothing was run
  126  the command could not be started; 127, it was not found";
const REFUSED: u8 = 77;
const EXPIRED: u8 = 124;

/// How long an outage may last while we send the request or the command's outcome.
const PATIENCE: Duration = Duration::from_secs(60);
/// An `ask` that was killed can run nothing, so the service then closes its card.
const WITHDRAW_AFTER: Span = Span::seconds(30);
/// How long tidying up may delay the exit.
const PARTING: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// What will happen, in a line that an approver can take in at a glance.
    summary: String,
    /// More for the approver to read.
    #[arg(long, value_name = "TEXT")]
    detail: Option<String>,
    /// Expire sooner than the route says, such as 90s or "1h 30m".
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
    /// The workflow, for routes and for operators.
    #[arg(long, value_parser = flags::name)]
    workflow: Option<String>,
    /// The run that this belongs to. By default, the request is a run of its own.
    #[arg(long, alias = "run", value_parser = flags::name)]
    run_id: Option<String>,
    /// A label for routes and approvers. Repeat it for more.
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = flags::label)]
    labels: Vec<(String, String)>,
    /// The Slack user id or email address of whoever asks, who then cannot approve.
    #[arg(long, value_name = "PERSON")]
    requester: Option<String>,
    /// Also show the card in this Slack conversation, if the route's reply_in lists its channel.
    #[arg(long, value_name = "CHANNEL[:THREAD_TS]", value_parser = flags::reply_to)]
    reply_to: Option<ReplyTo>,
    /// How long the approval stays claimed if this process crashes. The lease is renewed while the
    /// command runs.
    #[arg(long, value_name = "DURATION", default_value = "60s")]
    lease: Span,
    #[command(flatten)]
    connection: Connection,
    /// The command to run once it is approved.
    #[arg(last = true)]
    command: Vec<String>,
}

impl Args {
    fn request(&self, command: Option<&Gated<'_>>) -> anyhow::Result<Request> {
        let labels: BTreeMap<_, _> = self.labels.iter().cloned().collect();
        ensure!(
            labels.len() == self.labels.len(),
            "two --label flags have the same name: keep one"
        );
        ensure!(
            (Span::seconds(1)..=Span::seconds(3600)).contains(&self.lease),
            "--lease must be from 1s to 1h"
        );
        Ok(Request {
            run_id: self.run_id.clone().unwrap_or_else(|| new_run_id("ask")),
            summary: self.summary.clone(),
            detail: self.detail.clone(),
            workflow: self.workflow.clone(),
            timeout: self.timeout,
            requester: self.requester.clone(),
            reply_to: self.reply_to.clone(),
            action: command.map(Gated::action).transpose()?,
            labels,
            withdraw_after: Some(WITHDRAW_AFTER),
            ..Request::default()
        })
    }
}

enum Exit {
    Code(u8),
    By(Signal),
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let command = Gated::new(&args.command);
    // `ask SUMMARY -- $UNSET` must not pass for a command that ran.
    ensure!(
        command.is_some() || std::env::args_os().last().is_none_or(|last| last != "--"),
        "there is no command after `--`: add one, or leave `--` out"
    );
    let request = args.request(command.as_ref())?;
    let asking = Asking {
        agent: Agent::new(Client::new(&args.connection)?, tell_of_outage),
        lease: args.lease,
        own_run: args.run_id.is_none().then_some(&request.run_id),
    };
    if let Some(command) = command.as_ref().filter(|command| command.is_missing()) {
        remark(format!(
            "{}: no such command, so nobody was asked",
            command.program
        ));
        return Ok(command::NOT_FOUND.into());
    }
    Ok(match asking.ask(&request, command).await? {
        Exit::Code(code) => code.into(),
        Exit::By(signal) => signals::end_by(signal),
    })
}

fn tell_of_outage(error: Option<&ClientError>) {
    match error {
        Some(error) => remark(format!("{error}; trying again")),
        None => remark("the service is back"),
    }
}

struct Asking<'a> {
    agent: Agent,
    lease: Span,
    /// A run that we made up, and so must finish.
    own_run: Option<&'a str>,
}

impl Asking<'_> {
    async fn ask(&self, request: &Request, command: Option<Gated<'_>>) -> anyhow::Result<Exit> {
        let mut signals = Signals::listen()?;
        let mut creating = pin!(self.agent.create(request, Instant::now() + PATIENCE));
        let pause = match signals.or(&mut creating).await {
            Ok(created) => created?,
            Err(signal) => {
                // The request may be on its way, and only its answer says what to cancel.
                if let Ok(Ok(Ok(pause))) = signals.or(timeout(PARTING, creating)).await {
                    self.withdraw(pause.id, &mut signals).await;
                }
                return Ok(Exit::By(signal));
            }
        };
        let id = pause.id;
        let answer = waiting::for_answer(&self.agent, pause, self.lease);
        match signals.or(answer).await {
            Ok(answer) => match answer? {
                Answer::TooLate(claim) => {
                    let ack = Ack {
                        outcome: Some(Outcome::Skipped),
                        message: None,
                    };
                    let _ = signals.or(timeout(PARTING, self.close(&claim, &ack))).await;
                    Ok(Exit::Code(EXPIRED))
                }
                Answer::GoAhead(claim) => Ok(self.go_ahead(&claim, command, &mut signals).await),
                Answer::No(status) => {
                    let _ = signals.or(timeout(PARTING, self.skip(id, None))).await;
                    let is_expired = status == Status::Expired;
                    Ok(Exit::Code(if is_expired { EXPIRED } else { REFUSED }))
                }
            },
            Err(signal) => {
                self.withdraw(id, &mut signals).await;
                Ok(Exit::By(signal))
            }
        }
    }

    async fn go_ahead(
        &self,
        claim: &Claim,
        command: Option<Gated<'_>>,
        signals: &mut Signals,
    ) -> Exit {
        let Some(command) = command else {
            // What the script does next is not ours to report.
            return match signals.or(self.close(claim, &Ack::default())).await {
                Ok(()) => Exit::Code(0),
                Err(signal) => Exit::By(signal),
            };
        };
        let ended = tokio::select! {
            ended = command.run(signals) => ended,
            never = self.keep_lease(claim) => match never {},
        };
        let _ = signals.or(self.close(claim, &ended.ack)).await;
        match ended.interrupted {
            true => Exit::By(Signal::INT),
            false => Exit::Code(ended.code),
        }
    }

    /// A lost claim does not stop the command: half a deletion is worse than a whole one.
    async fn keep_lease(&self, claim: &Claim) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(self.lease.0 / 3).await;
            let until = Instant::now() + Duration::from_secs(86_400);
            if let Err(error) = self.agent.extend(claim, self.lease, until).await {
                remark(format!(
                    "cannot keep the claim, but the command goes on: {error}"
                ));
                return std::future::pending().await;
            }
        }
    }

    async fn close(&self, claim: &Claim, ack: &Ack) {
        match self
            .agent
            .ack(&claim.token, ack, Instant::now() + PATIENCE)
            .await
        {
            Ok(()) => self.finish_run().await,
            Err(error) => remark(format!("the outcome was not recorded: {error}")),
        }
    }

    async fn finish_run(&self) {
        if let Some(run_id) = self.own_run {
            // A run that is left open is forgotten once it has been quiet for a while.
            let _ = self.agent.finish_run(run_id, Instant::now()).await;
        }
    }

    /// Acks an answer that runs nothing. A held run offers no claim, and is not waited for.
    async fn skip(&self, id: Ulid, why: Option<&str>) {
        let until = Instant::now() + PARTING;
        let handover = self.agent.claim(id, self.lease, Duration::ZERO, until);
        if let Ok(Handover::Ours(claim)) = handover.await {
            let ack = Ack {
                outcome: Some(Outcome::Skipped),
                message: why.map(String::from),
            };
            self.close(&claim, &ack).await;
        }
    }

    /// A second signal ends this too.
    async fn withdraw(&self, id: Ulid, signals: &mut Signals) {
        const WHY: &str = "`pausegate ask` was interrupted";
        let cancelling = self.agent.cancel(id, Some(WHY), Instant::now() + PARTING);
        let Ok(Ok(pause)) = signals.or(cancelling).await else {
            return remark(format!(
                "interrupted, and nothing was run, but the request is still open: `pausegate cancel {id}`"
            ));
        };
        let status = pause.status.as_str();
        remark(format!(
            "interrupted: the request is {status}, and nothing was run"
        ));
        let _ = signals.or(timeout(PARTING, self.skip(id, Some(WHY)))).await;
    }
}
