//! Jobs are queued again, under their owners. Those that were running start over.

use pausegate_wire::time::Time;
use redis::cmd;

use super::{BATCH, Upgrade, aside};
use crate::{
    pause::{Job, State},
    store::{Result, Stored, pauses, plan::Kind},
};

impl Upgrade<'_> {
    /// The first members of a sorted set with their scores, or `None` if it is empty.
    pub(super) async fn first_members(&self, name: &str) -> Result<Option<Vec<(Vec<u8>, f64)>>> {
        let rows: Vec<_> = self
            .read(cmd("ZRANGE").arg((self.store.key(name), 0, BATCH - 1, "WITHSCORES")))
            .await?;
        Ok((!rows.is_empty()).then_some(rows))
    }

    pub(super) async fn jobs(&mut self) -> Result<()> {
        let lanes: Vec<String> = self
            .read(cmd("SMEMBERS").arg(self.store.key(aside("lanes"))))
            .await?;
        let ready = lanes.iter().map(|lane| format!("lane:{lane}"));
        for name in ready.chain([aside("jobs:running")]).collect::<Vec<_>>() {
            self.move_jobs(&name, false).await?;
        }
        self.move_jobs(&aside("jobs:later"), true).await
    }

    async fn move_jobs(&mut self, name: &str, is_scored_by_time: bool) -> Result<()> {
        while let Some(members) = self.first_members(name).await? {
            let (mut commit, now) = (self.store.commit(), self.store.now());
            let from = commit.key(Kind::Sorted, name);
            let mut jobs: Vec<(Job, Time)> = Vec::new();
            for (member, score) in &members {
                let record = member
                    .splitn(3, |byte| *byte == b'\n')
                    .nth(2)
                    .unwrap_or_default();
                let job = self
                    .open("job", record)
                    .and_then(|(_, json)| serde_json::from_str(json.get()).ok());
                let due = if is_scored_by_time {
                    Time::from_millis(*score as i64)
                } else {
                    now
                };
                jobs.extend(job.map(|job| (job, due)));
                commit.write("ZREM", from, member);
            }
            for ((job, due), owner) in jobs.iter().zip(self.owners_of(&jobs).await?) {
                commit.enqueue_for(&owner, job, *due);
            }
            self.apply(commit, "jobs", members.len()).await?;
        }
        Ok(())
    }

    async fn owners_of(&self, jobs: &[(Job, Time)]) -> Result<Vec<String>> {
        let names: Vec<_> = jobs
            .iter()
            .map(|(job, _)| {
                pauses::name(
                    job.pause()
                        .filter(|_| job.takes_turns())
                        .unwrap_or_default(),
                )
            })
            .collect();
        let mut reads = redis::pipe();
        names
            .iter()
            .for_each(|name| _ = reads.lindex(self.store.key(name), 0));
        let states: Vec<Option<Vec<u8>>> = if names.is_empty() {
            Vec::new()
        } else {
            self.read_all(&reads).await?
        };
        let owners = names.iter().zip(states).map(|(name, bytes)| {
            let state: Stored<State> = self.store.decode(name, &bytes?).ok()?;
            Some(state.into_inner().run.key)
        });
        Ok(owners.map(Option::unwrap_or_default).collect())
    }
}
