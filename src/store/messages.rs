//! A run's held messages. Each change to them goes with a write of the run, which orders them.

use std::time::Duration;

use ulid::Ulid;

use super::{Commit, Header, Result, Store, Stored, index, intact, plan::Kind, runs, short_digest};
use crate::{pause::RunName, run::Message};

pub(super) fn bodies(run: &RunName) -> String {
    format!("messages:{}", short_digest(&runs::field(run)))
}

fn order(run: &RunName) -> String {
    format!("{}:order", bodies(run))
}

fn purpose(run: &RunName, id: Ulid) -> String {
    format!("{}:{id}", bodies(run))
}

/// How long a message's `Idempotency-Key` is remembered.
pub(super) const SENT_FOR: Duration = Duration::from_secs(3600);

fn sent(run: &RunName, idempotency_key: &str) -> String {
    format!("{}:sent:{}", bodies(run), short_digest(idempotency_key))
}

impl Store {
    /// The message that was sent under this idempotency key. Its `content` is a digest of what was
    /// sent.
    pub async fn sent_message(
        &self,
        run: &RunName,
        idempotency_key: &str,
    ) -> Result<Option<Message>> {
        let name = sent(run, idempotency_key);
        let (bytes,): (Option<Vec<u8>>,) = self
            .query_confirmed(redis::pipe().hget(self.key(&name), "message"))
            .await?;
        bytes
            .map(|bytes| self.decode(&name, &bytes).map(Stored::into_inner))
            .transpose()
    }

    /// Ids in order, from just after `after`. `None` if that message is no longer held.
    pub async fn message_ids(
        &self,
        run: &RunName,
        after: Option<Ulid>,
        most: usize,
    ) -> Result<Option<Vec<Ulid>>> {
        let (key, mut first) = (self.key(order(run)), 0);
        if let Some(after) = after {
            let place: Option<usize> = self
                .query(redis::cmd("LPOS").arg(&key).arg(after.to_string()))
                .await?;
            let Some(place) = place else { return Ok(None) };
            first = place + 1;
        }
        let members: Vec<String> = self
            .query(redis::cmd("LRANGE").arg((key, first, first + most.max(1) - 1)))
            .await?;
        Ok(Some(index::ids(&members)))
    }

    /// Those that are still held and pass their check, in the order given.
    pub async fn messages(&self, run: &RunName, ids: &[Ulid]) -> Result<Vec<Stored<Message>>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let mut read = redis::pipe();
        read.cmd("HMGET")
            .arg(self.key(bodies(run)))
            .arg(ids.iter().map(Ulid::to_string).collect::<Vec<_>>());
        let (rows,): (Vec<Option<Vec<u8>>>,) = self.query_confirmed(&read).await?;
        let found = ids.iter().zip(rows);
        intact(found.filter_map(|(id, bytes)| Some(self.decode(&purpose(run, *id), &bytes?))))
    }
}

impl Commit<'_> {
    pub fn mark_sent(&mut self, run: &RunName, idempotency_key: &str, message: &Message) {
        let name = sent(run, idempotency_key);
        let bytes = self.store.encode(&name, Header::default(), message);
        let key = self.key(Kind::Hash, &name);
        self.expect::<Message>(key, "message", None);
        self.write("HSET", key, ("message", bytes));
        self.lapse_after(&name, SENT_FOR);
    }

    pub fn append_message(&mut self, run: &RunName, message: &Message) {
        self.put_message(run, None, message);
        let order = self.key(Kind::List, order(run));
        self.write("RPUSH", order, message.id.to_string());
    }

    pub fn put_message(
        &mut self,
        run: &RunName,
        before: Option<&Stored<Message>>,
        message: &Message,
    ) {
        let bytes = self
            .store
            .encode_after(&purpose(run, message.id), before, message);
        let bodies = self.key(Kind::Hash, bodies(run));
        self.charge(
            &run.key,
            before.map_or(0, |before| before.size),
            bytes.len(),
        );
        self.write("HSET", bodies, (message.id.to_string(), bytes));
    }

    pub fn remove_message(&mut self, run: &RunName, id: Ulid) {
        let (bodies, order) = (
            self.key(Kind::Hash, bodies(run)),
            self.key(Kind::List, order(run)),
        );
        self.write("REFUND", bodies, (&run.key, id.to_string()));
        self.write("HDEL", bodies, id.to_string());
        self.write("LREM", order, (1, id.to_string()));
    }

    pub fn remove_all_messages(&mut self, run: &RunName) {
        let held = self.key(Kind::Hash, bodies(run));
        self.write("REFUND", held, &run.key);
        for name in [bodies(run), order(run)] {
            let key = self.key(Kind::Any, name);
            self.write("UNLINK", key, &[] as &[&str]);
        }
    }
}
