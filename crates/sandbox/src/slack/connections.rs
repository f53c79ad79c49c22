//! The Socket Mode connections that Slack knows of, and which of them gets an envelope.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::{directory::ids, errors::SendError};
use crate::random_token;

pub(super) enum Outgoing {
    /// An envelope, and where its ack's payload goes.
    Envelope(Value, oneshot::Sender<Value>),
    Disconnect(String),
    Text(String),
    Silence,
}

pub(super) struct Connection {
    pub replica: usize,
    pub outbox: mpsc::UnboundedSender<Outgoing>,
    /// Told to disconnect.
    pub leaving: bool,
}

#[derive(Default)]
pub(super) struct Sockets {
    /// The replica that asked for each unused ticket.
    pub tickets: HashMap<String, usize>,
    pub connections: BTreeMap<usize, Connection>,
    pub opened: usize,
    envelopes: usize,
    /// Connections whose other end is gone without Slack having noticed. They count towards the
    /// limit, and take their turn of envelopes, which are lost.
    pub dead: usize,
}

impl Sockets {
    /// `origin` is like `ws://127.0.0.1:8080`.
    pub fn issue_url(&mut self, origin: &str, replica: usize) -> Value {
        let ticket = random_token();
        let url = format!("{origin}/link/?ticket={ticket}&app_id={}", ids::APP);
        self.tickets.insert(ticket, replica);
        json!({"url": url})
    }

    pub fn cut(&mut self, replica: usize) {
        self.connections.retain(|_, it| it.replica != replica);
    }

    /// Sends an envelope on each connection in turn, and gives the way to its ack.
    pub fn send(
        &mut self,
        replica: Option<usize>,
        mut envelope: Value,
    ) -> Result<oneshot::Receiver<Value>, SendError> {
        self.envelopes += 1;
        envelope["envelope_id"] = json!(format!("envelope-{}", self.envelopes));
        let all = self.connections.values();
        let (leaving, staying): (Vec<_>, Vec<_>) = all
            .filter(|connection| replica.is_none_or(|wanted| wanted == connection.replica))
            .partition(|connection| connection.leaving);
        let usable = if staying.is_empty() { leaving } else { staying };
        let turn = self.envelopes % (usable.len() + self.dead).max(1);
        if self.dead > 0 && turn >= usable.len() {
            return Err(SendError::NoAck("it went to a dead connection".into()));
        }
        let connection = usable.get(turn);
        let connection = connection.ok_or(SendError::NotConnected)?;
        let (ack, acked) = oneshot::channel();
        let sent = connection.outbox.send(Outgoing::Envelope(envelope, ack));
        sent.map(|()| acked).map_err(|_| SendError::NotConnected)
    }
}
