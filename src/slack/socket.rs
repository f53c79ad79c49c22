//! Socket Mode: envelopes are handled side by side, and each is acked once it is stored.
//!
//! slack-morphism's own client handles one envelope at a time, acks and drops one that it cannot
//! parse, has no time-outs and ignores a proxy. Each of those loses clicks, so this one is ours.

use std::{sync::Arc, time::Duration};

use futures::{SinkExt, StreamExt};
use pausegate_wire::backoff;
use serde_json::{Value, json};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, interval_at, sleep, sleep_until, timeout},
};
use tokio_tungstenite::tungstenite::Message;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use ulid::Ulid;

use super::{
    Bot,
    diagnostics::SocketReport,
    failure::Class,
    handshake::{Connected, connect, parse_frame},
    payload::{Ack, Inbound},
    transport::Socket,
};
use crate::{config::Secret, gate};

const COMPONENT: &str = "slack_socket";
/// Slack may close a connection unannounced, so there is a second. It opens later, so that the two
/// do not come up for renewal together.
const SECOND_AFTER: Duration = Duration::from_secs(15);
/// A ping goes out every `slack.timeout`, and a connection that is silent for this many is dead.
const MOST_PINGS: u32 = 3;
const LONGEST_SEND: Duration = Duration::from_secs(10);
/// A connection that ends sooner than this counts as a failed attempt.
const SETTLED_AFTER: Duration = Duration::from_secs(10);
const MOST_AT_ONCE: usize = 256;

#[derive(Clone)]
struct SocketMode {
    bot: Bot,
    token: Secret,
    open: Arc<watch::Sender<u64>>,
    connections: TaskTracker,
}

/// Returns at once without an `app_token`, and otherwise when the gate is stopping.
pub(super) async fn run(bot: &Bot) {
    let Some(token) = bot.gate.config().slack.app_token.clone() else {
        return;
    };
    bot.gate.report(COMPONENT, false, "connecting");
    let mode = SocketMode {
        bot: bot.clone(),
        token,
        open: Arc::default(),
        connections: TaskTracker::new(),
    };
    let replica = Ulid::generate().to_string();
    let work = futures::future::join3(
        mode.keep_open(Duration::ZERO),
        mode.keep_open(SECOND_AFTER),
        mode.report_connections(&replica),
    );
    bot.gate.stopping().run_until_cancelled(work).await;
    mode.connections.close();
    let forget = timeout(Duration::from_secs(1), mode.store_report(&replica, None));
    let _ = tokio::join!(mode.connections.wait(), forget);
}

impl SocketMode {
    /// Keeps one connection open. Its successor is opened as soon as Slack announces its end.
    async fn keep_open(&self, delay: Duration) {
        sleep(delay).await;
        let mut failures = 0;
        loop {
            let mut wait = backoff::exponential(
                failures,
                Duration::from_millis(100),
                Duration::from_secs(15),
            );
            failures += 1;
            match connect(&self.bot.api, &self.token).await {
                Ok(Connected { socket, .. }) => {
                    let (opened, leaving) = (Instant::now(), CancellationToken::new());
                    self.connections
                        .spawn(self.clone().serve(socket, leaving.clone()));
                    leaving.cancelled().await;
                    if opened.elapsed() >= SETTLED_AFTER {
                        (failures, wait) = (0, Duration::ZERO);
                    }
                }
                Err(failure) => {
                    tracing::warn!(error = %failure, "cannot open a Socket Mode connection");
                    if *self.open.borrow() == 0 {
                        self.bot.gate.report(COMPONENT, false, failure.to_string());
                    }
                    if let Class::Throttled(asked) = failure.class {
                        wait = wait.max(asked);
                    }
                }
            }
            sleep(wait).await;
        }
    }

    /// Tells `doctor` how many of the app's connections are this replica's, so that it can spot
    /// the ones that are dead or someone else's.
    async fn report_connections(&self, replica: &str) {
        let mut open = self.open.subscribe();
        let _ = self.remove_stale_reports().await;
        loop {
            let report = SocketReport {
                open: *open.borrow_and_update(),
                at: self.bot.gate.now(),
            };
            self.store_report(replica, Some(&report)).await;
            let _ = timeout(SocketReport::EVERY, open.changed()).await;
        }
    }

    async fn remove_stale_reports(&self) -> gate::Result<()> {
        let gate = &self.bot.gate;
        for (replica, report) in gate
            .shared()
            .notes::<SocketReport>(SocketReport::NOTES)
            .await?
        {
            if !report.is_fresh(gate.now()) {
                self.store_report(&replica, None).await;
            }
        }
        Ok(())
    }

    /// A failure is ignored, since only the doctor's count depends on it.
    async fn store_report(&self, replica: &str, report: Option<&SocketReport>) {
        let _ = self
            .bot
            .gate
            .shared()
            .set_note(SocketReport::NOTES, replica, report)
            .await;
    }

    async fn serve(self, mut socket: Socket, leaving: CancellationToken) {
        let gate = &self.bot.gate;
        self.open.send_modify(|open| *open += 1);
        gate.report(COMPONENT, true, "connected");
        let mut handling = JoinSet::new();
        self.relay(&mut socket, &mut handling, &leaving).await;
        self.open.send_modify(|open| *open -= 1);
        if *self.open.borrow() == 0 {
            gate.report(COMPONENT, false, "reconnecting");
        }
        leaving.cancel();
        // What has arrived is finished, even if its ack can no longer be sent.
        while let Some(handled) = handling.join_next().await {
            if let Ok(Some(ack)) = handled {
                send(&mut socket, ack).await;
            }
        }
        send(&mut socket, Message::Close(None)).await;
    }

    /// Returns when the connection has ended, or the gate is stopping.
    async fn relay(
        &self,
        socket: &mut Socket,
        handling: &mut JoinSet<Option<Message>>,
        leaving: &CancellationToken,
    ) {
        let mut heard = Instant::now();
        let ping_every = self.bot.gate.config().slack.timeout.0;
        let mut pings = interval_at(heard + ping_every, ping_every);
        loop {
            let outgoing = tokio::select! {
                frame = socket.next(), if handling.len() < MOST_AT_ONCE => {
                    let Some(Ok(frame)) = frame else { return };
                    heard = Instant::now();
                    let frame = parse_frame(&frame);
                    if frame["type"] == "disconnect" {
                        let reason = frame["reason"].as_str();
                        tracing::info!(reason, "Slack is closing a Socket Mode connection");
                        leaving.cancel();
                    } else if frame["envelope_id"].is_string() {
                        handling.spawn(handle(self.bot.clone(), frame));
                    }
                    None
                }
                Some(handled) = handling.join_next() => handled.ok().flatten(),
                _ = pings.tick() => Some(Message::Ping(Default::default())),
                () = sleep_until(heard + ping_every * MOST_PINGS) => return,
                () = self.bot.gate.stopping().cancelled() => return,
            };
            if let Some(message) = outgoing
                && !send(socket, message).await
            {
                return;
            }
        }
    }
}

async fn send(socket: &mut Socket, message: Message) -> bool {
    matches!(
        timeout(LONGEST_SEND, socket.send(message)).await,
        Ok(Ok(()))
    )
}

/// Gives the ack, or `None` if what the envelope asked for could not be stored.
async fn handle(bot: Bot, envelope: Value) -> Option<Message> {
    let payload = &envelope["payload"];
    let inbound = match envelope["type"].as_str() {
        Some("interactive") => Inbound::interaction(payload),
        Some("slash_commands") => Inbound::command(payload),
        Some("events_api") => Inbound::event(payload),
        _ => None,
    };
    let id = &envelope["envelope_id"];
    let ack = match bot.receive(inbound).await {
        Ack::Withheld => return None,
        Ack::With(answer) => json!({"envelope_id": id, "payload": answer}),
        Ack::Empty => json!({"envelope_id": id}),
    };
    Some(Message::text(ack.to_string()))
}
