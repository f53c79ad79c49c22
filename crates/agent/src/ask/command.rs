//! The gated command: how it is shown, and running it.

use std::{
    env, io,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{self, ExitStatus},
};

use anyhow::Context;
use pausegate_wire::{Ack, Action, Outcome, json::Raw};
use rustix::process::{Pid, kill_process};

use super::signals::{Signal, Signals, came_from_keyboard, code_of};
use crate::terminal::remark;

const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;

pub struct Gated<'a> {
    pub program: &'a str,
    args: &'a [String],
}

pub struct Ended {
    pub code: u8,
    pub ack: Ack,
    /// Whether Ctrl-C killed it.
    pub interrupted: bool,
}

impl<'a> Gated<'a> {
    pub fn new(words: &'a [String]) -> Option<Self> {
        let (program, args) = words.split_first()?;
        Some(Self { program, args })
    }

    /// Checked first, so that nobody is called on to approve a typing error.
    pub fn is_missing(&self) -> bool {
        match env::var_os("PATH") {
            _ if self.program.contains('/') => !Path::new(self.program).exists(),
            Some(path) => !env::split_paths(&path).any(|dir| dir.join(self.program).is_file()),
            None => false,
        }
    }

    pub fn action(&self) -> anyhow::Result<Action> {
        let words = std::iter::once(self.program).chain(self.args.iter().map(String::as_str));
        let folder = env::current_dir().context("cannot tell the current folder")?;
        Ok(Action {
            tool: "shell".into(),
            args: Raw::of(&serde_json::json!({
                "command": words.map(quoted).collect::<Result<Vec<_>, _>>()?.join(" "),
                "cwd": folder.to_string_lossy(),
                "host": host_name(),
            })),
        })
    }

    pub async fn run(&self, signals: &mut Signals) -> Ended {
        match self.wait(signals).await {
            Ok(status) => Ended::of(status),
            Err(error) => {
                let message = format!("cannot run {}: {error}", self.program);
                remark(&message);
                match error.kind() {
                    io::ErrorKind::NotFound => Ended::new(NOT_FOUND, Some(message)),
                    _ => Ended::new(CANNOT_RUN, Some(message)),
                }
            }
        }
    }

    async fn wait(&self, signals: &mut Signals) -> io::Result<ExitStatus> {
        let mut command = tokio::process::Command::new(self.program);
        let mut child = command.args(self.args).spawn()?;
        loop {
            match signals.or(child.wait()).await {
                Ok(status) => return status,
                Err(signal) if came_from_keyboard(signal) => {}
                Err(signal) => {
                    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
                        let _ = kill_process(pid, signal);
                    }
                }
            }
        }
    }
}

impl Ended {
    fn new(code: u8, failure: Option<String>) -> Self {
        let outcome = match failure {
            Some(_) => Outcome::Failed,
            None => Outcome::Ran,
        };
        Self {
            code,
            ack: Ack {
                outcome: Some(outcome),
                message: failure,
            },
            interrupted: false,
        }
    }

    fn of(status: ExitStatus) -> Self {
        if let Some(signal) = status.signal() {
            return Self {
                interrupted: signal == Signal::INT.as_raw(),
                ..Self::new(code_of(signal), Some(format!("ended by signal {signal}")))
            };
        }
        let code = status.code().and_then(|code| u8::try_from(code).ok());
        let code = code.unwrap_or(u8::MAX);
        Self::new(code, (code != 0).then(|| format!("exit code {code}")))
    }
}

/// Single quotes where they serve, since nothing in them needs a backslash.
fn quoted(word: &str) -> Result<String, shlex::QuoteError> {
    let quoted = shlex::try_quote(word)?;
    Ok(match quoted == word || word.contains('\'') {
        true => quoted.into(),
        false => format!("'{word}'"),
    })
}

fn host_name() -> Option<String> {
    let uname = || {
        Some(
            process::Command::new("uname")
                .arg("-n")
                .output()
                .ok()?
                .stdout,
        )
    };
    let name = std::fs::read("/proc/sys/kernel/hostname").ok();
    Some(String::from_utf8_lossy(&name.or_else(uname)?).trim().into())
}
