//! The durable queue: lanes of jobs, taken under a lease.

use std::{
    collections::{BTreeMap, HashSet},
    sync::LazyLock,
    time::Duration,
};

use parking_lot::MutexGuard;
use pausegate_wire::{json::Raw, time::Time};
use redis::{Script, ScriptInvocation};
use serde::Serialize;
use ulid::Ulid;

use super::{Commit, Result, Store, StoreError, Stored, plan::Kind};
use crate::pause::{Job, Lane, LaneClass};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("jobs.lua")));

pub(super) const TURNS: &str = "queue:turns";
pub(super) const RUNNING: &str = "queue:running";
pub(super) const LATER: &str = "queue:scheduled";
pub(super) const LEDGER: &str = "queue:ledger";
const READY: &str = "queue:ready:";
/// A replica that knows of more queues than this forgets them, and learns the busy ones again.
const MOST_QUEUES_KNOWN: usize = 1000;

/// What a replica can take on, as the script reads it.
#[derive(Serialize)]
struct Wanted {
    /// For each class of lane, how many jobs of one lane may run at once here.
    slots: BTreeMap<&'static str, usize>,
    /// For each class, the milliseconds between jobs of one lane, over all replicas.
    pace: BTreeMap<&'static str, u128>,
    /// For each lane, how many run here now.
    busy: BTreeMap<String, usize>,
    /// The priority of the jobs that wait for those of every key.
    last: i64,
}

impl Wanted {
    fn new<'l>(running: impl Iterator<Item = &'l Lane>, pace: Duration) -> Self {
        let mut busy = BTreeMap::new();
        running.for_each(|lane| *busy.entry(lane.to_string()).or_default() += 1);
        let paced = LaneClass::ALL.into_iter().filter(|class| class.is_paced());
        Self {
            slots: LaneClass::ALL
                .map(|class| (class.name(), class.slots()))
                .into(),
            pace: paced
                .map(|class| (class.name(), pace.as_millis()))
                .collect(),
            busy,
            last: Job::LAST,
        }
    }
}

pub struct Taken {
    pub job: Result<Job>,
    pub lane: Lane,
    /// How often it has ended in `Retry` or `HoldLane`.
    pub failures: u32,
    queue: String,
    member: Vec<u8>,
    holder: String,
}

pub struct LaterJob {
    pub job: Job,
    member: Vec<u8>,
}

/// How a run of a job ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    Done,
    /// Done without making its call, so it takes nothing from a paced lane.
    Skipped,
    /// It failed: run it again after this long. The rest of its lane goes on.
    Retry(Duration),
    /// It cannot run yet, through no fault.
    Later(Duration),
    /// The other side is throttling or down: the whole lane waits this long, in its order.
    HoldLane(Duration),
}

impl Store {
    fn queue_step<'q>(
        &self,
        step: &str,
        holder: &str,
        queues: impl IntoIterator<Item = &'q String>,
    ) -> ScriptInvocation<'static> {
        let mut call = SCRIPT.key(self.absent_key());
        for key in [TURNS, LATER, RUNNING, LEDGER] {
            call.key(self.key(key));
        }
        for queue in queues {
            call.key(self.key(format_args!("{READY}{queue}")));
        }
        call.arg((step, self.key(READY), holder));
        call
    }

    fn known_queues(&self) -> MutexGuard<'_, HashSet<String>> {
        self.0.known_queues.lock()
    }

    /// `running` has the lane of each job that this replica runs now, and `pace` is that of the paced
    /// lanes. Also says how soon it is worth asking again.
    pub async fn take_jobs(
        &self,
        running: impl Iterator<Item = &Lane>,
        pace: Duration,
        lease: Duration,
    ) -> Result<(Vec<Taken>, Duration)> {
        let holder = Ulid::generate().to_string();
        let mut call = self.queue_step("take", &holder, &*self.known_queues());
        call.arg((
            lease.as_millis().to_string(),
            Raw::of(&Wanted::new(running, pace)).get(),
        ));
        type Rows = Vec<(Vec<u8>, u32)>;
        let (wait, rows, undeclared): (u64, Rows, Vec<String>) = self.run_script(&call).await?;
        let mut known = self.known_queues();
        if undeclared.is_empty() && known.len() > MOST_QUEUES_KNOWN {
            known.clear();
        }
        known.extend(undeclared);
        let taken = rows.into_iter().filter_map(|(member, failures)| {
            let (lane, owner, job) = self.decode_job(&member);
            Some(Taken {
                queue: format!("{lane}/{owner}"),
                job,
                lane: Lane::parse(&lane)?,
                failures,
                member,
                holder: holder.clone(),
            })
        });
        Ok((taken.collect(), Duration::from_millis(wait)))
    }

    /// The lane, the owner and the job.
    fn decode_job(&self, member: &[u8]) -> (String, String, Result<Job>) {
        let mut parts = member.splitn(4, |byte| *byte == b'\n');
        let mut text = || String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        let (lane, owner) = (text(), text());
        let bytes = (parts.nth(1)).ok_or_else(|| StoreError::Tampered("job".into()));
        let job = bytes.and_then(|bytes| self.decode("job", bytes));
        (lane, owner, job.map(Stored::into_inner))
    }

    /// One step of a walk over the jobs that are not due yet. Start at 0; it is over at 0 again.
    pub async fn scan_later_jobs(&self, cursor: u64) -> Result<(u64, Vec<LaterJob>)> {
        let mut read = redis::cmd("ZSCAN");
        read.arg((self.key(LATER), cursor, "COUNT", 200));
        let (next, rows): (u64, Vec<(Vec<u8>, f64)>) = self.query(&read).await?;
        let jobs = rows.into_iter().filter_map(|(member, _)| {
            let job = self.decode_job(&member).2.ok()?;
            Some(LaterJob { job, member })
        });
        Ok((next, jobs.collect()))
    }

    async fn step_job(&self, taken: &Taken, step: &str, time: Duration) -> Result<bool> {
        let mut call = self.queue_step(step, &taken.holder, [&taken.queue]);
        call.arg((
            &taken.member,
            taken.lane.to_string(),
            time.as_millis().to_string(),
        ));
        self.run_script(&call).await
    }

    /// False if another replica has the job now.
    pub async fn extend_job(&self, taken: &Taken, lease: Duration) -> Result<bool> {
        self.step_job(taken, "extend", lease).await
    }

    /// A job that made no call gives its turn in a paced lane back.
    pub async fn finish_job(&self, taken: &Taken, finish: Finish, pace: Duration) -> Result<()> {
        let (step, time) = match finish {
            Finish::Skipped if taken.lane.class.is_paced() => ("done", pace),
            Finish::Done | Finish::Skipped => ("done", Duration::ZERO),
            Finish::Retry(wait) => ("retry", wait),
            Finish::Later(wait) => ("later", wait),
            Finish::HoldLane(wait) => ("hold", wait),
        };
        self.step_job(taken, step, time).await.map(drop)
    }

    /// How many jobs are due and not yet running in this lane, with a priority below `below`.
    pub async fn lane_depth(&self, lane: &Lane, below: i64) -> Result<u64> {
        let depths = self.queue_depths(|of| of == lane, below).await?;
        Ok(depths.into_iter().map(|(_, depth)| depth).sum())
    }

    /// A lane is there once for each key that has jobs in it.
    pub async fn lane_depths(&self) -> Result<Vec<(Lane, u64)>> {
        self.queue_depths(|_| true, i64::MAX).await
    }

    async fn queue_depths(
        &self,
        is_wanted: impl Fn(&Lane) -> bool,
        below: i64,
    ) -> Result<Vec<(Lane, u64)>> {
        let queues: Vec<String> = self
            .query(redis::cmd("ZRANGE").arg((self.key(TURNS), 0, -1)))
            .await?;
        let mut depths = Vec::new();
        for queue in &queues {
            let lane = queue
                .rsplit_once('/')
                .and_then(|(lane, _)| Lane::parse(lane));
            if let Some(lane) = lane.filter(&is_wanted) {
                let key = self.key(format_args!("{READY}{queue}"));
                let range = (key, "-inf", format!("({below}"));
                depths.push((lane, self.query(redis::cmd("ZCOUNT").arg(range)).await?));
            }
        }
        Ok(depths)
    }
}

impl Commit<'_> {
    /// Does nothing if the job has fallen due meanwhile.
    pub fn reschedule(&mut self, job: &LaterJob, due: Time) {
        let later = self.key(Kind::Sorted, LATER);
        self.write("ZADD XX", later, (due.millis(), &job.member));
    }

    /// If the same job already waits for a later time, this replaces that time.
    pub fn enqueue(&mut self, job: &Job, due: Time) {
        self.enqueue_for("", job, due);
    }

    /// Like [`Self::enqueue`], for a job about one of `owner`'s pauses. In a lane where keys take
    /// turns, it waits for that key's turn.
    pub fn enqueue_for(&mut self, owner: &str, job: &Job, due: Time) {
        self.put_job("ZADD", if job.takes_turns() { owner } else { "" }, job, due);
    }

    /// If the same job already waits for an earlier time, that time stays.
    pub fn enqueue_by(&mut self, job: &Job, due: Time) {
        self.put_job("ZADD LT", "", job, due);
    }

    /// Takes back a job that was given to [`Self::enqueue`], if it is not due yet.
    pub fn unschedule(&mut self, job: &Job) {
        let later = self.key(Kind::Sorted, LATER);
        self.write("ZREM", later, self.member("", job));
    }

    fn member(&self, owner: &str, job: &Job) -> Vec<u8> {
        let mut member = format!("{}\n{owner}\n{}\n", job.lane(), job.priority()).into_bytes();
        member.extend(self.store.encode_as_name("job", job));
        member
    }

    fn put_job(&mut self, add_later: &'static str, owner: &str, job: &Job, due: Time) {
        let (lane, priority, member) = (job.lane(), job.priority(), self.member(owner, job));
        if due > self.store.now() + Duration::from_millis(20) {
            let later = self.key(Kind::Sorted, LATER);
            return self.write(add_later, later, (due.millis(), member));
        }
        let (queue, score) = (
            format!("{lane}/{owner}"),
            if priority == 0 {
                due.millis()
            } else {
                priority
            },
        );
        let (ready, turns) = (
            self.key(Kind::Sorted, format_args!("{READY}{queue}")),
            self.key(Kind::Sorted, TURNS),
        );
        self.write("ZADD NX", ready, (score, member));
        self.write("ZADD NX", turns, (0, &queue));
        self.store.known_queues().insert(queue);
    }
}
