//! Counting a key's refused calls, so that repeats do not each add an audit entry.

use redis::cmd;

use super::{Commit, Result, Store, Stored, intact, plan::Kind};
use crate::audit::Entry;

/// The different refusals of one key that get an entry of their own, between two counts.
const MOST_KINDS: usize = 20;
const OTHERS: &str = "others";

fn open(key: &str) -> String {
    format!("refusals:{key}")
}

fn closing(key: &str) -> String {
    format!("refusals:{key}:closing")
}

#[derive(Default)]
pub struct Repeats {
    /// Each refusal that was audited, and how often it came again.
    pub of_known: Vec<(Entry, u64)>,
    /// Those that were never audited, since there were too many kinds.
    pub others: u64,
}

impl Store {
    /// Counts a refusal, and says whether it is the first of its kind. Two refusals are of one kind
    /// only if their entries are equal in every field.
    pub async fn count_refusal(&self, key: &str, kind: &Entry) -> Result<bool> {
        // The no-op first write lets the other through when Redis is full.
        const COUNT: &str = "redis.call('DEL', KEYS[1])
            local is_kept = redis.call('HEXISTS', KEYS[2], ARGV[1]) == 1 or redis.call('HLEN', KEYS[2]) < tonumber(ARGV[2])
            local count = redis.call('HINCRBY', KEYS[2], is_kept and ARGV[1] or ARGV[3], 1)
            return is_kept and count == 1 and 1 or 0";
        let keys = (2, self.absent_key(), self.key(open(key)));
        let kind = self.encode_as_name(&open(key), kind);
        self.query(cmd("EVAL").arg((COUNT, keys, kind, MOST_KINDS, OTHERS)))
            .await
    }

    /// Sets the counts so far aside, unless earlier ones are still there, and gives them.
    pub async fn close_refusals(&self, key: &str) -> Result<Repeats> {
        const CLOSE: &str =
            "if redis.call('EXISTS', KEYS[2]) == 0 and redis.call('EXISTS', KEYS[1]) == 1 then
              redis.call('RENAME', KEYS[1], KEYS[2])
            end
            return redis.call('HGETALL', KEYS[2])";
        let keys = (2, self.key(open(key)), self.key(closing(key)));
        let rows: Vec<(Vec<u8>, u64)> = self.query(cmd("EVAL").arg((CLOSE, keys))).await?;
        let (others, known): (Vec<_>, Vec<_>) = rows
            .into_iter()
            .partition(|(kind, _)| kind == OTHERS.as_bytes());
        let repeated = known
            .into_iter()
            .filter(|(_, count)| *count > 1)
            .map(|(kind, count)| {
                Ok((
                    self.decode(&open(key), &kind).map(Stored::into_inner)?,
                    count - 1,
                ))
            });
        Ok(Repeats {
            of_known: intact(repeated)?,
            others: others.iter().map(|(_, count)| count).sum(),
        })
    }
}

impl Commit<'_> {
    /// Drops what [`Store::close_refusals`] gave.
    pub fn forget_refusals(&mut self, key: &str) {
        let closing = self.key(Kind::Any, closing(key));
        self.write("DEL", closing, None::<&str>);
    }
}
