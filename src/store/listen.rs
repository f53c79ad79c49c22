//! The two connections on which a replica listens to Redis.

use std::time::Duration;

use redis::{PushKind, Value, cmd};

use super::{
    Result, Store, StoreError,
    events::{Rows, place},
};

const BLOCK: Duration = Duration::from_secs(5);

/// The signal that wakes every waiter.
pub const EVERY_TOPIC: &str = "*";

impl Store {
    /// Calls `heard` with the topic of each new signal, until the connection fails. Where some may
    /// have been missed, as at the start, it gives [`EVERY_TOPIC`]. It calls `answered` whenever
    /// Redis has answered a read, which is at least every few seconds.
    pub async fn tail_signals(
        &self,
        mut heard: impl FnMut(&str),
        answered: impl Fn(),
    ) -> Result<()> {
        /// This is well under the length of the stream, so a read that gives fewer rows has missed
        /// none.
        const MOST: usize = 500;
        let (link, key) = (self.link().await?, self.key("signals"));
        let mut connection = self.side_connection(&link, BLOCK).await?;
        let newest: Rows = self
            .query(cmd("XREVRANGE").arg((&key, "+", "-", "COUNT", 1)))
            .await?;
        let mut cursor = newest.first().and_then(place).unwrap_or_default();
        heard(EVERY_TOPIC);
        // The first read does not wait, so that the replica soon knows that it can read.
        let mut block = None;
        loop {
            let mut read = cmd("XREAD");
            read.arg(("COUNT", MOST));
            read.arg(block.replace(("BLOCK", BLOCK.as_millis().to_string())));
            read.arg(("STREAMS", &key, cursor.to_string()));
            let reading = read.query_async::<Option<Vec<(String, Rows)>>>(&mut connection);
            let Some(answer) = link.retired.run_until_cancelled(reading).await else {
                return Ok(());
            };
            let streams = link.checked(answer)?.unwrap_or_default();
            answered();
            for (_, rows) in streams {
                cursor = rows.last().and_then(place).unwrap_or(cursor);
                if rows.len() == MOST {
                    heard(EVERY_TOPIC);
                }
                for topics in rows.iter().filter_map(|(_, fields)| fields.get(1)) {
                    String::from_utf8_lossy(topics)
                        .split(' ')
                        .for_each(&mut heard);
                }
            }
        }
    }

    /// Calls `lapsed` when a deadline's key expires, until the connection fails. It first tries to
    /// turn the notifications on; where that is forbidden, the sweep alone does the work.
    pub async fn tail_expiries(&self, lapsed: impl Fn()) -> Result<()> {
        const SETTING: &str = "notify-keyspace-events";
        let link = self.link().await?;
        // These two may be forbidden, which is no fault, so the link is not told of their errors.
        let mut connection = link.connection();
        let current = (cmd("CONFIG").arg(("GET", SETTING)))
            .query_async::<(String, String)>(&mut connection)
            .await;
        if let Ok((_, flags)) = current
            && !(flags.contains('E') && flags.contains(['x', 'A']))
            && let Err(error) = (cmd("CONFIG").arg(("SET", SETTING, flags + "Ex")))
                .exec_async(&mut connection)
                .await
        {
            tracing::info!(%error, "expiry events stay off; the sweep alone finds deadlines");
        }
        let (node, ours) = (&link.primary.node, self.key("ttl:"));
        let listening = async {
            let dialer = &self.0.links.finder.dialer;
            let (mut subscriber, mut pushes) = dialer.connect_subscriber(node).await?;
            let channel = format!("__keyevent@{}__:expired", node.database());
            subscriber.subscribe(channel).await?;
            while let Some(push) = pushes.recv().await {
                match (push.kind, &push.data[..]) {
                    (PushKind::Disconnection, _) => break,
                    (PushKind::Message, [_, Value::BulkString(key)])
                        if key.starts_with(ours.as_bytes()) =>
                    {
                        lapsed()
                    }
                    _ => {}
                }
            }
            Ok::<_, StoreError>(())
        };
        link.retired
            .run_until_cancelled(listening)
            .await
            .unwrap_or(Ok(()))
    }
}
