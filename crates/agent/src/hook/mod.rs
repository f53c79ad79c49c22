//! `pausegate hook`: a coding agent runs it before and after each tool call.
//!
//! Every one of these clients runs the tool when its hook fails in the wrong way. They agree on one
//! thing only: exit code 2, with text on standard error, blocks. So every path here that is not a
//! go-ahead ends in [`block`].

mod answer;
mod dialect;
mod event;
mod settings;
mod tokens;

use std::{
    io::{self, Read, Write},
    panic::{AssertUnwindSafe, catch_unwind},
    process::ExitCode,
    sync::OnceLock,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use dialect::Dialect;
use event::{Call, Event};
use pausegate_wire::{Action, Outcome, Request, text::visible, time::Span};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep_until, timeout},
};
use ulid::Ulid;

use crate::client::{Agent, Asker, Client, Connection, Delay, Permit};

pub const STARTER_POLICY: &str = include_str!("policy.toml");
const BLOCKED: u8 = 2;
const LARGEST_EVENT: usize = 32 << 20;
/// How long past its `--timeout` the hook may wait for the service's last word.
const GRACE: Duration = Duration::from_secs(3);
/// How long closing the card may then take.
const PARTING: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(id = "hook")]
pub struct Args {
    /// The coding agent that runs this hook.
    #[arg(long, required_unless_present = "print_policy")]
    client: Option<Dialect>,
    /// How long to wait for a decision. The client's own time-out must be 10s longer; the default
    /// suits the client's default.
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
    /// Print the settings to paste into the client, with these flags in them.
    #[arg(long)]
    print_config: bool,
    /// Print routes to start from: reads pass by rule, and the rest asks.
    #[arg(long, conflicts_with = "print_config")]
    print_policy: bool,
    #[command(flatten)]
    asker: Asker,
    #[command(flatten)]
    connection: Connection,
}

enum Answer {
    /// With what to print, which may be nothing.
    Pass(String),
    Block(String),
}

pub fn main(args: &Args) -> ExitCode {
    let answer = unless_it_fails(|| match args.client {
        Some(dialect) if args.print_config => settings::text(dialect, args).map(Answer::Pass),
        Some(dialect) if !args.print_policy => {
            // One thread starts sooner, and this process runs before every tool.
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let answer = runtime.block_on(answer_in_time(dialect, args));
            // A read of standard input would otherwise hold up the exit.
            runtime.shutdown_background();
            answer
        }
        _ => Ok(Answer::Pass(STARTER_POLICY.into())),
    });
    let dialect = args.client.filter(|_| !args.print_config);
    match answer {
        Answer::Block(reason) => block(dialect, &reason),
        Answer::Pass(text) => match write_out(&text) {
            Ok(()) => ExitCode::SUCCESS,
            // An edit that the client never got would let the original run.
            Err(error) => block(None, &format!("The answer could not be written: {error}")),
        },
    }
}

fn write_out(text: &str) -> io::Result<()> {
    let mut out = io::stdout();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

fn block(dialect: Option<Dialect>, reason: &str) -> ExitCode {
    let reason = format!("Pausegate: {}", visible(reason));
    if let Some(dialect) = dialect {
        let _ = write_out(&format!("{}\n", dialect.denial(&reason)));
    }
    let _ = writeln!(io::stderr(), "{reason}");
    BLOCKED.into()
}

fn unless_it_fails(work: impl FnOnce() -> anyhow::Result<Answer>) -> Answer {
    let ran = catch_unwind(AssertUnwindSafe(work));
    let ran = ran.unwrap_or_else(|_| Err(anyhow!("the hook has a bug, and panicked")));
    ran.unwrap_or_else(|error| {
        Answer::Block(format!(
            "No approval could be had, so the call did not run. Tell the user: {error:#}"
        ))
    })
}

async fn answer_in_time(dialect: Dialect, args: &Args) -> anyhow::Result<Answer> {
    let patience = args.timeout.unwrap_or(dialect.default_timeout());
    let hook = Hook {
        dialect,
        args,
        patience,
        end: Instant::now() + patience.0,
        asked: OnceLock::new(),
    };
    let (mut terminate, mut interrupt, mut hangup) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    );
    const INTERRUPTED: &str = "the hook was interrupted";
    let why = tokio::select! {
        answer = hook.answer() => return answer,
        () = sleep_until(hook.end + GRACE) => "the hook's time ran out",
        _ = terminate.recv() => INTERRUPTED,
        _ = interrupt.recv() => INTERRUPTED,
        _ = hangup.recv() => INTERRUPTED,
    };
    if let Some((agent, id)) = hook.asked.get() {
        let _ = timeout(PARTING, agent.withdraw(*id, why)).await;
    }
    Err(anyhow!(why))
}

struct Hook<'a> {
    dialect: Dialect,
    args: &'a Args,
    patience: Span,
    end: Instant,
    /// The request to withdraw if the hook is cut short.
    asked: OnceLock<(Agent, Ulid)>,
}

impl Hook<'_> {
    async fn answer(&self) -> anyhow::Result<Answer> {
        let input = tokio::task::spawn_blocking(read_input).await??;
        let event = Event::read(self.dialect, &input).with_context(|| {
            format!("the input is not a tool event of {}", self.dialect.title())
        })?;
        match event {
            Event::Before(call) => self.gate(&call).await,
            Event::SessionEnd(session) => {
                // So that a stop does not hold, and post a card for, each session that is long over. It
                // fails for a session that made no call.
                if let Ok(agent) = self.agent() {
                    let _ = timeout(GRACE, agent.rest_run(&session, Instant::now())).await;
                }
                Ok(Answer::Pass(String::new()))
            }
            Event::After(call, outcome, message) => {
                // The tool has run, and an error now would only mislead the model.
                if let Err(error) = self.report(&call, outcome, message).await {
                    let _ = writeln!(
                        io::stderr(),
                        "Pausegate: the outcome was not recorded: {error}"
                    );
                }
                Ok(Answer::Pass(self.dialect.silence().into()))
            }
        }
    }

    fn agent(&self) -> anyhow::Result<Agent> {
        Ok(Agent::new(Client::new(&self.args.connection)?, |_| {}))
    }

    fn request(&self, call: &Call) -> Request {
        let client = self.dialect.name();
        let mut request = self.args.asker.draft("hook", client, &call.session);
        request.labels.insert("client".into(), client.into());
        request
            .labels
            .extend(call.cwd.clone().map(|cwd| ("cwd".into(), cwd)));
        Request {
            summary: call.summary(self.dialect),
            action: Some(Action {
                tool: call.tool.clone(),
                args: call.args.clone(),
            }),
            editable: self.dialect.takes_edits(call),
            timeout: Some(self.patience),
            ..request
        }
    }

    async fn gate(&self, call: &Call) -> anyhow::Result<Answer> {
        let agent = self.agent()?;
        let pause = agent.ask(&self.request(call)).await?;
        let _ = self.asked.set((agent.clone(), pause.id));
        // The request's deadline is a little after ours, and its expiry is the clearer record.
        let claim = match agent.permit(&pause, self.end + GRACE / 2).await? {
            Permit::Given(claim) => claim,
            Permit::Refused(reason) => return Ok(Answer::Block(reason)),
            Permit::Undecided(delay) => {
                let why = match delay {
                    Delay::NobodyDecided => "nobody decided in time",
                    Delay::RunHeld => "an operator has put this session on hold",
                };
                let _ = timeout(PARTING / 2, agent.withdraw(pause.id, why)).await;
                return Ok(Answer::Block(format!(
                    "The call did not run, since {why}. Tell the user."
                )));
            }
        };
        let edit = claim
            .pause
            .decision
            .as_ref()
            .and_then(|it| it.args.as_ref());
        match self
            .dialect
            .approval(call, edit, claim.pause.was_decided_by_rule())
        {
            Ok(text) => {
                let args = edit.unwrap_or(&call.args).clone();
                tokens::keep(
                    &Call {
                        args,
                        ..call.clone()
                    },
                    &claim.token,
                );
                Ok(Answer::Pass(text))
            }
            Err(reason) => {
                let why = "the client cannot take this edit".to_owned();
                let _ = agent
                    .report(&claim.token, Outcome::Skipped, Some(why))
                    .await;
                Ok(Answer::Block(reason))
            }
        }
    }

    async fn report(
        &self,
        call: &Call,
        outcome: Outcome,
        message: Option<String>,
    ) -> anyhow::Result<()> {
        let Some(token) = tokens::take(call) else {
            return Ok(());
        };
        Ok(timeout(GRACE, self.agent()?.report(&token, outcome, message)).await??)
    }
}

fn read_input() -> anyhow::Result<Vec<u8>> {
    ensure!(
        !io::IsTerminal::is_terminal(&io::stdin()),
        "a coding agent runs this command and gives it an event: add --print-config to set that up"
    );
    let mut input = Vec::new();
    io::stdin()
        .take(LARGEST_EVENT as u64 + 1)
        .read_to_end(&mut input)?;
    if input.len() > LARGEST_EVENT {
        // A client whose write fails may take that for a broken hook, and run the tool.
        io::copy(&mut io::stdin(), &mut io::sink())?;
        anyhow::bail!("the event is over {} MiB", LARGEST_EVENT >> 20);
    }
    Ok(input)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_blocks() {
        let answer = unless_it_fails(|| panic!("a bug"));
        assert!(matches!(answer, Answer::Block(reason) if reason.contains("panicked")));
    }
}
