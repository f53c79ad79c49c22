//! Slack's end of Socket Mode.

use std::{collections::HashMap, time::Duration};

use axum::Router;
use axum::extract::ws::{Message as Frame, WebSocket};
use axum::extract::{Query, State, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::{
    connections::{Connection, Outgoing},
    directory::ids,
    errors::TimedOut,
    handle::StandIn,
};

const MOST_CONNECTIONS: usize = 10;
const WARNING_PERIOD: Duration = Duration::from_secs(10);

impl StandIn {
    /// Sends `disconnect` on every connection. After a `warning` a connection lasts ten seconds
    /// more, and gets envelopes while there is no other; any other reason closes it at once.
    pub fn disconnect_sockets(&self, reason: &str) {
        self.change(|workspace| {
            workspace.sockets.connections.retain(|_, connection| {
                connection.leaving = true;
                let _ = connection.outbox.send(Outgoing::Disconnect(reason.into()));
                reason == "warning"
            });
        });
    }

    /// Drops every connection without a word, as a broken network would.
    pub fn cut_sockets(&self) {
        self.change(|workspace| workspace.sockets.connections.clear());
    }

    /// Leaves every connection open but answers nothing on it, as a lost route would.
    pub fn silence_sockets(&self) {
        self.change(|workspace| {
            for connection in std::mem::take(&mut workspace.sockets.connections).values() {
                let _ = connection.outbox.send(Outgoing::Silence);
            }
        });
    }

    /// Keeps this many connections registered whose other end is gone, as happens behind NAT.
    pub fn set_dead_sockets(&self, count: usize) {
        self.change(|workspace| workspace.sockets.dead = count);
    }

    /// Sends any text on every connection.
    pub fn send_frame(&self, text: &str) {
        for connection in self.workspace().sockets.connections.values() {
            let _ = connection.outbox.send(Outgoing::Text(text.to_owned()));
        }
    }

    /// The replica behind each open connection that has not been told to disconnect.
    pub fn sockets(&self) -> Vec<usize> {
        let workspace = self.workspace();
        let connections = workspace.sockets.connections.values();
        let staying = connections.filter(|connection| !connection.leaving);
        staying.map(|connection| connection.replica).collect()
    }

    /// How many connections there have ever been.
    pub fn sockets_opened(&self) -> usize {
        self.workspace().sockets.opened
    }

    pub async fn wait_socket(&self, replica: usize) -> Result<(), TimedOut> {
        let connected = || self.sockets().contains(&replica).then_some(());
        self.wait_for("a Socket Mode connection", connected).await
    }
}

pub(super) fn routes() -> Router<StandIn> {
    Router::new().route("/link/", get(link))
}

#[derive(Deserialize)]
struct Link {
    ticket: String,
}

async fn link(
    State(slack): State<StandIn>,
    Query(link): Query<Link>,
    upgrade: WebSocketUpgrade,
) -> Response {
    let Some(replica) = slack.workspace().sockets.tickets.remove(&link.ticket) else {
        return StatusCode::UNAUTHORIZED.into_response();
    };
    upgrade.on_upgrade(move |socket| serve(slack, replica, socket))
}

async fn serve(slack: StandIn, replica: usize, mut socket: WebSocket) {
    let (outbox, inbox) = mpsc::unbounded_channel();
    let admitted = slack.change(|workspace| {
        let sockets = &mut workspace.sockets;
        let registered = sockets.connections.len() + sockets.dead;
        (registered < MOST_CONNECTIONS).then(|| {
            let hello = json!({
                "type": "hello", "num_connections": registered + 1,
                "connection_info": {"app_id": ids::APP},
                "debug_info": {"host": "sandbox", "approximate_connection_time": 18060},
            });
            let _ = outbox.send(Outgoing::Text(hello.to_string()));
            let connection = Connection {
                replica,
                outbox,
                leaving: false,
            };
            sockets.opened += 1;
            sockets.connections.insert(sockets.opened, connection);
            sockets.opened
        })
    });
    let Some(id) = admitted else {
        let _ = socket.send(disconnect("too_many_websockets").into()).await;
        return;
    };
    let stopped = &slack.shared.stopped;
    stopped.run_until_cancelled(relay(socket, inbox)).await;
    slack.change(|workspace| workspace.sockets.connections.remove(&id));
}

async fn relay(mut socket: WebSocket, mut inbox: mpsc::UnboundedReceiver<Outgoing>) {
    let mut unacked: HashMap<String, oneshot::Sender<Value>> = HashMap::new();
    let mut close_at = None;
    loop {
        let outgoing = tokio::select! {
            outgoing = inbox.recv() => outgoing,
            frame = socket.recv() => {
                let Some(Ok(frame)) = frame else { return };
                let mut ack: Value = serde_json::from_slice(&frame.into_data()).unwrap_or_default();
                if let Some(waiter) = unacked.remove(&ack["envelope_id"].to_string()) {
                    let _ = waiter.send(ack["payload"].take());
                }
                continue;
            }
            () = sleep_until(close_at.unwrap_or_else(Instant::now)), if close_at.is_some() => {
                Some(Outgoing::Disconnect("refresh_requested".into()))
            }
        };
        let text = match outgoing {
            None => return,
            Some(Outgoing::Silence) => std::future::pending().await,
            Some(Outgoing::Text(text)) => text,
            Some(Outgoing::Envelope(envelope, ack)) => {
                unacked.insert(envelope["envelope_id"].to_string(), ack);
                envelope.to_string()
            }
            Some(Outgoing::Disconnect(reason)) if reason == "warning" => {
                close_at.get_or_insert(Instant::now() + WARNING_PERIOD);
                disconnect(&reason)
            }
            Some(Outgoing::Disconnect(reason)) => {
                let _ = socket.send(disconnect(&reason).into()).await;
                let _ = socket.send(Frame::Close(None)).await;
                return;
            }
        };
        if socket.send(text.into()).await.is_err() {
            return;
        }
    }
}

fn disconnect(reason: &str) -> String {
    json!({"type": "disconnect", "reason": reason, "debug_info": {"host": "sandbox"}}).to_string()
}
