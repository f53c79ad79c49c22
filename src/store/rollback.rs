//! Noticing that Redis has gone back in time, and recording that it has.
//!
//! Each change to a pause or a run raises its replica's score in `marks`, and is made only if the
//! marks that this replica remembers are still there. So the first change after a restore finds the
//! loss, before it can give a go-ahead.
//!
//! Neither `marks` nor `rollback` is authenticated. Forging one can only make approvals fail, and
//! whoever can delete one can roll Redis back unseen in any case.

use pausegate_wire::time::Time;
use redis::cmd;
use ulid::Ulid;

use super::{
    Attempt, Commit, Conflict, Result, Store,
    guard::Guard,
    marks::{MARK_LIFE, Mark},
    plan::Kind,
    retry,
};
use crate::{
    audit::Entry,
    pause::{GateJob, Job},
};

const MARKS: &str = "marks";
pub(super) const ROLLBACK: &str = "rollback";

/// An id that cannot be read still means that there was a rollback.
pub(super) fn parse_id(stored: Option<Vec<u8>>) -> Option<Ulid> {
    stored.map(|id| String::from_utf8_lossy(&id).parse().unwrap_or_default())
}

impl Store {
    /// The id of the latest rollback, if there ever was one.
    pub async fn rollback(&self) -> Result<Option<Ulid>> {
        Ok(parse_id(
            self.query(cmd("HGET").arg((self.key(ROLLBACK), "id")))
                .await?,
        ))
    }

    /// Declares a rollback, with `entry`, if Redis has lost a change that this replica knows of.
    /// Otherwise it learns of the newest change of any replica.
    pub async fn check_marks(&self, entry: impl FnOnce() -> Entry) -> Result<()> {
        let (key, expected) = (self.key(MARKS), self.0.marks.expected(self.now()));
        let replicas: Vec<_> = expected.iter().map(|mark| &mark.replica).collect();
        let mut reads = redis::pipe();
        reads.zrevrange_withscores(&key, 0, 0);
        // The last name is there because the command needs at least one.
        reads.cmd("ZMSCORE").arg((&key, replicas, ""));
        let (newest, scores): (Vec<(String, f64)>, Vec<Option<f64>>) =
            self.query_confirmed(&reads).await?;
        let lost = (expected.iter().zip(scores))
            .filter(|(mark, found)| found.is_none_or(|found| (found as i64) < mark.score));
        let lost_at = lost.map(|(mark, _)| mark.at()).max();
        if lost_at.is_some() {
            self.declare_rollback(&[entry()], lost_at).await?;
        }
        let mut known = self.0.marks.known();
        known
            .own
            .take_if(|own| lost_at.is_some() && expected.contains(own));
        known.newest = (newest.into_iter().next()).map(|(replica, score)| Mark {
            replica,
            score: score as i64,
        });
        Ok(())
    }

    /// Removes the marks of replicas that are long gone.
    pub async fn drop_old_marks(&self) -> Result<()> {
        let age = i64::try_from(MARK_LIFE.as_micros() * 2).unwrap_or(i64::MAX);
        let before = (self.now().millis() * 1000).saturating_sub(age);
        self.query(cmd("ZREMRANGEBYSCORE").arg((self.key(MARKS), "-inf", before)))
            .await
    }

    /// Records a rollback, which from then on counts against every older pause, and queues the walk
    /// over them. `lost_at` is the time of a change that is known to be lost. Since several replicas
    /// can notice one loss, nothing is done if a rollback was declared after that time.
    pub async fn declare_rollback(&self, entries: &[Entry], lost_at: Option<Time>) -> Result<()> {
        let is_new = retry(|| async {
            let mut read = cmd("HMGET");
            read.arg((self.key(ROLLBACK), "id", "at"));
            let (id, at): (Option<Vec<u8>>, Option<Vec<u8>>) = self.query(&read).await?;
            let at = at.and_then(|at| String::from_utf8(at).ok()?.parse::<Time>().ok());
            if lost_at.is_some() && at >= lost_at {
                return Result::Ok(Attempt::Done(false));
            }
            let (now, mut commit) = (self.now(), self.commit());
            let key = commit.key(Kind::Hash, ROLLBACK);
            commit.expect_bytes(key, "id", id.as_deref());
            // A restored machine's clock can be behind the lost change.
            let at = lost_at.map_or(now, |lost_at| lost_at.max(now));
            commit.mark_events_lost(at.into());
            commit.signal(super::EVERY_TOPIC);
            let at = at.to_string();
            commit.write("HSET", key, ("id", Ulid::generate().to_string(), "at", at));
            entries.iter().for_each(|entry| commit.audit(entry));
            commit.enqueue(&Job::Gate(GateJob::Recover), now);
            Ok(commit.apply().await?.giving(true))
        });
        if is_new.await? {
            metrics::counter!("pausegate_rollbacks_total").increment(1);
            for entry in entries {
                tracing::error!(why = entry.why, "{}", entry.event);
            }
        }
        Ok(())
    }
}

impl Commit<'_> {
    /// The latest rollback must still be the one that was read.
    pub fn expect_rollback(&mut self, read: Option<Ulid>) {
        let key = self.key(Kind::Hash, ROLLBACK);
        match read {
            // It could not be parsed, so only its presence is known.
            Some(id) if id.is_nil() => {}
            read => self.guard(
                Conflict::Stale,
                Guard::Equals {
                    hash: key,
                    field: "id",
                    value: &read.map(|id| id.to_string()).unwrap_or_default(),
                },
            ),
        }
    }

    /// Makes the commit end in [`Conflict::RolledBack`] if Redis has lost a change that this replica
    /// knows of, and makes its own loss noticeable.
    pub fn leave_mark(&mut self) {
        let (marks, now) = (&self.store.0.marks, self.store.now());
        let key = self.key(Kind::Sorted, MARKS);
        for mark in marks.expected(now) {
            self.guard(
                Conflict::RolledBack,
                Guard::ScoreAtLeast {
                    set: key,
                    member: &mark.replica,
                    score: mark.score,
                },
            );
        }
        let score = {
            let mut known = marks.known();
            known.last_score = (known.last_score + 1).max(now.millis() * 1000);
            known.last_score
        };
        self.write("ZADD GT", key, (score, &marks.replica));
        self.mark = Some(Mark {
            replica: marks.replica.clone(),
            score,
        });
    }
}
