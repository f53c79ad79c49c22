//! The signals that ask a process to stop.

use std::{
    future::poll_fn,
    io::{self, IsTerminal},
    os::unix::process::CommandExt,
    process::{Command, ExitCode},
    task::Poll,
};

pub use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    pub fn listen() -> io::Result<Self> {
        // Listening for it would undo `nohup`, for us and for the command.
        let hangup = (!may_be_ignored(Signal::HUP)).then_some(Signal::HUP);
        let wanted = [Signal::INT, Signal::TERM, Signal::QUIT].into_iter();
        let streams = wanted.chain(hangup).map(|signal| {
            unix::signal(SignalKind::from_raw(signal.as_raw())).map(|stream| (signal, stream))
        });
        streams.collect::<Result<_, _>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        poll_fn(|context| {
            let mut streams = self.0.iter_mut();
            let arrived = streams.find_map(|(signal, stream)| {
                stream.poll_recv(context).is_ready().then_some(*signal)
            });
            arrived.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Drops the work if a signal comes first.
    pub async fn or<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Signal> {
        tokio::select! {
            biased;
            signal = self.next() => Err(signal),
            done = work => Ok(done),
        }
    }
}

/// Only Linux tells without unsafe code.
fn may_be_ignored(signal: Signal) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_none_or(|mask| mask & (1 << (signal.as_raw() - 1)) != 0)
}

/// A terminal signals its whole foreground group, the command included, and many programs take a
/// second Ctrl-C as an order to quit without cleaning up.
pub fn came_from_keyboard(signal: Signal) -> bool {
    let is_in_foreground = || {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
        let (own_group, terminals_group) = (fields.nth(2)?, fields.nth(2)?);
        Some(own_group == terminals_group)
    };
    [Signal::INT, Signal::QUIT].contains(&signal)
        && is_in_foreground().unwrap_or_else(|| io::stdin().is_terminal())
}

/// As a shell reports it.
pub fn code_of(signal: i32) -> u8 {
    u8::try_from(128 + signal).unwrap_or(u8::MAX)
}

/// After Ctrl-C, a shell stops its script only if the child died of the signal; one that merely
/// exits lets the next line run. An exec is the safe way to get rid of our handler.
pub fn end_by(signal: Signal) -> ExitCode {
    if signal == Signal::INT && came_from_keyboard(signal) {
        let _ = (Command::new("/bin/sh").args(["-c", "kill -s INT $$; exit 130"])).exec();
    }
    code_of(signal.as_raw()).into()
}
