//! How many bytes each API key has in Redis. Every change charges or refunds in its own commit.
//!
//! A key has three accounts. Open work counts against its budget. Finished work never does: it is
//! removed when there is too much of it. The stubs of `Idempotency-Key`s cannot be removed early,
//! so they count, with the open work, against the key's share of Redis's memory.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
};

use redis::cmd;

use super::{Commit, Conflict, Result, Store, guard::Guard, plan::NO_KEY};

pub(super) const USAGE: &str = "usage";
/// The sum of all keys' open work and stubs. No key has a slash in its name.
pub(super) const ALL_KEYS: &str = "/all";
const FINISHED: &str = "/finished";
/// `commit.lua` has this name too.
const STUBS: &str = "/stubs";
/// About what Redis takes for a stub and its member of the index.
const STUB_BYTES: i64 = 600;
/// A floor for the budget, so that on a tiny Redis an ordinary request is refused only when Redis
/// is really full.
const SMALLEST_BUDGET: usize = 1 << 20;

/// What one key has stored, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub open: i64,
    pub finished: i64,
    pub stubs: i64,
}

impl Usage {
    /// What cannot be removed to make room.
    pub fn kept(&self) -> i64 {
        self.open + self.stubs
    }
}

/// What the keys have stored, beside what they may.
pub struct Room {
    /// The API keys that keep anything, largest first.
    pub keys: Vec<(String, Usage)>,
    /// The most that one key's open work may take.
    pub budget: usize,
    /// The most that one key may keep.
    key_share: usize,
    /// What all keys keep.
    kept: i64,
    /// The most that they may keep before any but the smallest are refused.
    shared: usize,
}

impl Room {
    /// How close a key is to the nearer of its two limits, in percent.
    pub fn used_by(&self, usage: &Usage) -> f64 {
        percent(usage.open, self.budget).max(percent(usage.kept(), self.key_share))
    }

    pub fn used_by_all(&self) -> f64 {
        percent(self.kept, self.shared)
    }
}

fn percent(bytes: i64, most: usize) -> f64 {
    100.0 * bytes as f64 / most.max(1) as f64
}

/// Rounds a size up, so that a small change to a record needs no write to its owner's usage.
pub(super) fn rounded(size: usize) -> usize {
    size.next_multiple_of(1024)
}

fn owner_of(field: &str) -> Option<&str> {
    field.split('/').next().filter(|_| field != ALL_KEYS)
}

pub(super) fn owners_in(fields: &[String]) -> Vec<String> {
    let owners: BTreeSet<_> = fields.iter().filter_map(|it| owner_of(it)).collect();
    owners.into_iter().map(str::to_owned).collect()
}

/// The most that any one of these may keep, if they are to have no more than `pool` together.
/// So the largest give way first, and no key's burst pushes out the little that another has.
pub fn fair_share(sizes: impl IntoIterator<Item = i64>, mut pool: usize) -> usize {
    let mut sizes = Vec::from_iter(sizes.into_iter().map(|it| usize::try_from(it).unwrap_or(0)));
    sizes.sort_unstable();
    for (size, sharers) in sizes.iter().zip((1..=sizes.len()).rev()) {
        if *size > pool / sharers {
            return pool / sharers;
        }
        pool -= size;
    }
    usize::MAX
}

impl Store {
    /// Every key that has ever stored something. The empty name stands for Pausegate itself.
    pub async fn owners(&self) -> Result<Vec<String>> {
        let fields: Vec<String> = self.query(cmd("HKEYS").arg(self.key(USAGE))).await?;
        Ok(owners_in(&fields))
    }

    /// `owner` alone, or else every key.
    pub(super) async fn owners_among(&self, owner: Option<&str>) -> Result<Vec<String>> {
        match owner {
            Some(owner) => Ok(vec![owner.into()]),
            None => self.owners().await,
        }
    }

    pub async fn usage_by_key(&self) -> Result<BTreeMap<String, Usage>> {
        let rows: Vec<(String, i64)> = self.query(cmd("HGETALL").arg(self.key(USAGE))).await?;
        let mut all = BTreeMap::<String, Usage>::new();
        for (field, bytes) in &rows {
            match owner_of(field) {
                Some(key) if key == field => all.entry(key.into()).or_default().open = *bytes,
                Some(key) if field.ends_with(STUBS) => {
                    all.entry(key.into()).or_default().stubs = *bytes
                }
                Some(key) => all.entry(key.into()).or_default().finished = *bytes,
                None => {}
            }
        }
        Ok(all)
    }

    /// Redis's `maxmemory` as [`Self::check_server`] last saw it, if it has one.
    pub fn max_memory(&self) -> Option<u64> {
        Some(self.0.max_memory.load(Ordering::Relaxed)).filter(|bytes| *bytes > 0)
    }

    /// `limit` is `limits.stored`.
    pub async fn room(&self, limit: usize) -> Result<Room> {
        let mut keys = Vec::from_iter(self.usage_by_key().await?);
        let kept = keys.iter().map(|(_, usage)| usage.kept()).sum();
        keys.retain(|(key, usage)| !key.is_empty() && usage.kept() > 0);
        keys.sort_by_key(|(_, usage)| Reverse(usage.kept()));
        Ok(Room {
            keys,
            budget: self.budget(limit),
            key_share: self.key_share(),
            kept,
            shared: self.shared_budget(),
        })
    }

    /// This fraction of `maxmemory` as [`Self::check_server`] last saw it, or no limit.
    pub fn part_of_memory(&self, parts: usize, of: usize) -> usize {
        match usize::try_from(self.0.max_memory.load(Ordering::Relaxed)) {
            Ok(0) | Err(_) => usize::MAX,
            Ok(all) => (all / of).saturating_mul(parts),
        }
    }

    fn shared_budget(&self) -> usize {
        self.part_of_memory(5, 8).max(2 * SMALLEST_BUDGET)
    }

    fn key_share(&self) -> usize {
        self.part_of_memory(1, 2).max(SMALLEST_BUDGET)
    }

    /// What one key's open work may take: `limit`, but at most half of `maxmemory`.
    pub fn budget(&self, limit: usize) -> usize {
        limit.min(self.key_share())
    }
}

/// What a record counts for, and in which of its owner's accounts.
#[derive(Clone, Copy, Default)]
pub(super) struct Weight {
    pub bytes: usize,
    pub is_finished: bool,
}

impl Commit<'_> {
    /// Charges the owner for open work whose size goes from `before` to `after`.
    pub(super) fn charge(&mut self, owner: &str, before: usize, after: usize) {
        if before != after {
            self.write("CHARGE", NO_KEY, (owner, after as i64 - before as i64));
        }
    }

    /// The same for a record that may move between the accounts.
    pub(super) fn reweigh(&mut self, owner: &str, before: Weight, after: Weight) {
        let open = |it: Weight| if it.is_finished { 0 } else { it.bytes };
        self.charge(owner, open(before), open(after));
        let [before, after] = [before, after].map(|it| it.bytes - open(it));
        self.charge(&format!("{owner}{FINISHED}"), before, after);
    }

    /// Counts one stub more, or with -1, one fewer.
    pub(super) fn count_stubs(&mut self, owner: &str, change: i64) {
        let (account, bytes) = (format!("{owner}{STUBS}"), change * STUB_BYTES);
        self.write("CHARGE", NO_KEY, (account, bytes, ALL_KEYS, bytes));
    }

    /// Refuses the commit if what it has been given so far would take the owner's open work past
    /// `limit`, what it keeps past half of `maxmemory`, or what all keys keep past five eighths. A key
    /// that has little may go on to three quarters, so that others' floods do not shut it out. The
    /// rest is for finished work, the audit log, and deciding what is pending.
    pub fn limit_usage(&mut self, owner: &str, limit: usize) {
        let (store, size) = (self.store, self.plan.size() as i128);
        let bytes = limit as i128 - size;
        self.guard(Conflict::OverBudget, Guard::UsageWithin { owner, bytes });
        if store.max_memory().is_some() {
            let bytes = store.key_share() as i128 - size;
            self.guard(Conflict::OverShare, Guard::KeptWithin { owner, bytes });
            let left = |parts, of, least| store.part_of_memory(parts, of).max(least) as i128 - size;
            let room = Guard::RoomLeft {
                owner,
                little: left(1, 256, SMALLEST_BUDGET / 16),
                all: store.shared_budget() as i128 - size,
                all_if_little: left(3, 4, 3 * SMALLEST_BUDGET),
            };
            self.guard(Conflict::NoRoom, room);
        }
    }
}
