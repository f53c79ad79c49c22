//! The proxy on standard input and output, with the server as its child.

use std::{
    collections::{HashMap, HashSet},
    io,
    os::unix::process::ExitStatusExt,
    pin::pin,
    process::{ExitCode, ExitStatus, Stdio},
    sync::Arc,
    time::Duration,
};

use anyhow::Context as _;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    process::{Child, ChildStdout, Command},
    sync::mpsc::{self, Receiver, Sender},
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use super::{
    gatekeeper::{Context, Disposition, Gatekeeper, Running},
    message::{Call, Fields, Kind, LARGEST_MESSAGE, Message, Rejection, canonical},
};

/// How long an idle server gets to end by itself, and then after SIGTERM.
const EXIT_TIME: Duration = Duration::from_secs(2);

type Line = Vec<u8>;

/// The client's requests that we follow, by id.
#[derive(Default)]
struct Requests {
    held: HashMap<String, AbortHandle>,
    running: HashMap<String, Running>,
    lists: HashSet<String>,
}

#[derive(Clone)]
struct Relay {
    gatekeeper: Arc<Gatekeeper>,
    requests: Arc<Mutex<Requests>>,
    to_client: Sender<Line>,
}

pub async fn serve(gatekeeper: Arc<Gatekeeper>, command: &[String]) -> anyhow::Result<ExitCode> {
    let mut told_to_stop = pin!(super::told_to_stop()?);
    let mut child = start(command)?;
    let (stdin, stdout) =
        (child.stdin.take().zip(child.stdout.take())).context("the server has no pipes")?;
    let ((to_client, for_client), (to_server, for_server)) = (mpsc::channel(16), mpsc::channel(16));
    let relay = Relay {
        gatekeeper,
        requests: Arc::default(),
        to_client,
    };
    let writing = tokio::spawn(write_lines(for_client, tokio::io::stdout()));
    tokio::spawn(write_lines(for_server, stdin));
    let reading = tokio::spawn(relay.clone().read_server(stdout));

    let mut calls = JoinSet::new();
    let mut is_in_a_hurry = tokio::select! {
        _ = relay.read_client(&to_server, &mut calls) => false,
        _ = child.wait() => true,
        () = &mut told_to_stop => true,
    };
    // Nobody is left to hear of a held call, so none may run. This also closes the server's input.
    calls.shutdown().await;
    drop(to_server);
    relay.gatekeeper.withdraw_all();
    while !is_in_a_hurry {
        // A call that is under way is left to finish: stopping it halfway could do more harm.
        is_in_a_hurry = tokio::select! {
            _ = child.wait() => true,
            () = &mut told_to_stop => true,
            () = sleep(EXIT_TIME) => relay.requests.lock().running.is_empty(),
        };
    }
    let status = stop(&mut child).await?;
    drop(relay);
    let _ = timeout(EXIT_TIME, async { (reading.await, writing.await) }).await;
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(code
        .and_then(|code| u8::try_from(code).ok())
        .unwrap_or(1)
        .into())
}

fn start(command: &[String]) -> anyhow::Result<Child> {
    let (program, args) = command
        .split_first()
        .context("there is no command after `--`")?;
    let mut server = Command::new(program);
    // With our token, the server could make and claim requests in the agent's name.
    let ours =
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PAUSEGATE_"));
    for (name, _) in ours {
        server.env_remove(name);
    }
    // The server runs as the same user, and could otherwise read our token in /proc.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    server
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    server
        .spawn()
        .with_context(|| format!("cannot start {program}"))
}

async fn stop(child: &mut Child) -> io::Result<ExitStatus> {
    // A child that has already been waited for has no process id.
    if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
        let _ = kill_process(pid, Signal::TERM);
    }
    if timeout(EXIT_TIME, child.wait()).await.is_err() {
        child.kill().await?;
    }
    child.wait().await
}

async fn write_lines(
    mut lines: Receiver<Line>,
    mut sink: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    while let Some(mut line) = lines.recv().await {
        line.extend((!line.ends_with(b"\n")).then_some(b'\n'));
        sink.write_all(&line).await?;
        sink.flush().await?;
    }
    Ok(())
}

/// `None` at the end of the input. A line that is too long is read to its end, and not kept.
async fn read_line(input: &mut (impl AsyncBufRead + Unpin)) -> Option<Result<Line, Rejection>> {
    let mut is_too_long = false;
    loop {
        let mut line = Vec::new();
        let count = input
            .take(LARGEST_MESSAGE as u64)
            .read_until(b'\n', &mut line)
            .await
            .ok()?;
        if count == LARGEST_MESSAGE && !line.ends_with(b"\n") {
            is_too_long = true;
        } else if is_too_long {
            return Some(Err(Rejection::too_large()));
        } else {
            return (count > 0).then_some(Ok(line));
        }
    }
}

impl Relay {
    async fn read_client(
        &self,
        to_server: &Sender<Line>,
        calls: &mut JoinSet<()>,
    ) -> Result<(), mpsc::error::SendError<Line>> {
        let mut input = BufReader::new(tokio::io::stdin());
        while let Some(line) = read_line(&mut input).await {
            while calls.try_join_next().is_some() {}
            if line.as_ref().is_ok_and(|line| line.trim_ascii().is_empty()) {
                continue;
            }
            let message = line.and_then(|line| Message::read(&line));
            match message.and_then(|message| self.take(message, to_server, calls)) {
                Ok(Some(line)) => to_server.send(line).await?,
                Ok(None) => {}
                Err(rejection) => self.to_client.send(rejection.reply().into()).await?,
            }
        }
        Ok(())
    }

    /// Gives what to relay at once, if anything.
    fn take(
        &self,
        message: Message,
        to_server: &Sender<Line>,
        calls: &mut JoinSet<()>,
    ) -> Result<Option<Line>, Rejection> {
        let mut requests = self.requests.lock();
        match message.kind {
            Kind::Call(call) => {
                let id = canonical(&call.id);
                if requests.held.contains_key(&id) || requests.running.contains_key(&id) {
                    return Err(Rejection::id_in_use(&call.id));
                }
                let task = calls.spawn(self.clone().gate(call, id.clone(), to_server.clone()));
                requests.held.insert(id, task);
                return Ok(None);
            }
            Kind::Cancel(id) => {
                let id = canonical(&id);
                requests.running.remove(&id);
                // The server never heard of a held call.
                if let Some(task) = requests.held.remove(&id) {
                    task.abort();
                    return Ok(None);
                }
            }
            Kind::List(id) => drop(requests.lists.insert(canonical(&id))),
            Kind::Other => {}
        }
        Ok(Some(message.raw.get().into()))
    }

    async fn gate(self, call: Call, id: String, to_server: Sender<Line>) {
        let disposition = self.gatekeeper.decide(&call, &Context::default()).await;
        let (to, line, running) = match disposition {
            Disposition::Forward(message, running) => {
                (&to_server, message.get().into(), Some(running))
            }
            Disposition::Reply(reply) => (&self.to_client, reply.into(), None),
        };
        let Ok(place) = to.reserve().await else {
            return;
        };
        // Under the lock, a cancellation comes either before this or after the call in the pipe.
        let mut requests = self.requests.lock();
        if requests.held.remove(&id).is_some() {
            requests
                .running
                .extend(running.map(|running| (id, running)));
            place.send(line);
        }
    }

    async fn read_server(self, output: ChildStdout) {
        let mut output = BufReader::new(output);
        loop {
            let mut line = Vec::new();
            if !matches!(output.read_until(b'\n', &mut line).await, Ok(1..)) {
                return;
            }
            self.observe(&serde_json::from_slice(&line).unwrap_or_default());
            // With the client gone, reading on keeps the server from blocking in its last call.
            let _ = self.to_client.send(line).await;
        }
    }

    fn observe(&self, message: &Fields) {
        self.gatekeeper.hints.notice(message);
        // The server's own requests have ids too, from another series.
        let Some(id) = message
            .get("id")
            .filter(|_| !message.contains_key("method"))
        else {
            return;
        };
        // An id is a number or a string, and anything else could nest without limit.
        let id = if id.nests_deeper_than(0) {
            String::new()
        } else {
            canonical(id)
        };
        let mut requests = self.requests.lock();
        if requests.lists.remove(&id) {
            self.gatekeeper.hints.learn(message);
        }
        if let Some(running) = requests.running.remove(&id) {
            self.gatekeeper.finish(running, message);
        }
    }
}
