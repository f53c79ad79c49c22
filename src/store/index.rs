//! The indexes over pauses. They only say where to look: what is found is checked again.
//!
//! A facet is the prefix of an index member, and stands for one value that lists filter by. Every
//! facet that an agent can list by includes its key, so neither a cursor nor a short page reveals
//! another key's pauses.

use pausegate_wire::time::Time;
use serde::Deserialize;
use ulid::Ulid;

use super::{Commit, Result, Store, Stored, plan::Kind, short_digest};
use crate::pause::{HandbackState, Pause, RunName, State, Status};

/// How many records one page may look at before it returns short, with a cursor.
pub(super) const MOST_SCANNED: usize = 10_000;
/// A page also ends early once its pauses' arguments have this many bytes, to bound its memory.
const MOST_BYTES: usize = 8 << 20;
const BATCH: usize = 50;
const OPEN_HANDBACKS: &str = "open:";
const FAILED_HANDBACKS: &str = "failed:";
/// Those of the failed hand-backs whose run was cancelled.
pub(super) const VOID_HANDBACKS: &str = "void:";
pub(super) const INDEX: &str = "pauses:index";

#[derive(Clone, Debug, Default, Deserialize)]
pub struct PauseFilter {
    pub status: Option<Status>,
    pub key: Option<String>,
    pub workflow: Option<String>,
    pub run_id: Option<String>,
    pub handback: Option<HandbackState>,
}

#[derive(Clone, Debug, serde::Serialize, Deserialize, utoipa::ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Null on the last page. A page can be short, or empty, and still have a next one.
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn whole(items: Vec<T>) -> Self {
        Self {
            items,
            next_cursor: None,
        }
    }

    pub fn map<U>(self, each: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(each).collect(),
            next_cursor: self.next_cursor,
        }
    }
}

/// The pauses that are not over yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Pending,
    /// Resolved, and neither acked nor failed.
    Owed,
    /// Failed, because their run was cancelled.
    Void,
}

/// A walk over the ids of open pauses.
pub struct Scan<'s> {
    store: &'s Store,
    /// Those still to be walked, each with the last member that was read. Pending pauses have one
    /// facet for each key, which are looked up at the first step.
    facets: Option<Vec<(String, String)>>,
}

impl Scan<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<Ulid>>> {
        let facets = match &mut self.facets {
            Some(facets) => facets,
            none => {
                let facets = self.store.pending_facets().await?.into_iter();
                none.insert(facets.map(|facet| (facet.clone(), facet)).collect())
            }
        };
        while let Some((facet, after)) = facets.last_mut() {
            let range = (format!("({after}"), format!("({facet}~"));
            let mut read = redis::cmd("ZRANGEBYLEX");
            read.arg((self.store.key(INDEX), range, "LIMIT", 0, 4 * BATCH));
            let members: Vec<String> = self.store.query(&read).await?;
            if let Some(last) = members.last() {
                after.clone_from(last);
                return Ok(Some(ids(&members)));
            }
            facets.pop();
        }
        Ok(None)
    }
}

/// What is waiting, over all keys.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    pub pending: u64,
    pub oldest_pending: Option<Time>,
    pub undelivered: u64,
    pub oldest_undelivered: Option<Time>,
    /// Without those whose run was cancelled, since nothing went wrong with them.
    pub failed: u64,
}

pub(super) fn of_key(key: &str, status: Status) -> String {
    format!("k:{key}/{}:", status.as_str())
}

fn of_workflow(key: &str, workflow: &str, status: Status) -> String {
    format!("w:{key}/{}:{}:", short_digest(workflow), status.as_str())
}

fn of_run(key: &str, run_id: &str) -> String {
    format!("r:{key}/{}:", short_digest(run_id))
}

/// A key's finished pauses. The time of the decision follows it.
pub(super) fn of_finished(key: &str) -> String {
    format!("done:{key}/:")
}

/// The finished pauses of a run that have left Redis, and whose `Idempotency-Key` still stands.
pub(super) fn of_removed(key: &str, run_id: &str) -> String {
    format!("x:{key}/{}:", short_digest(run_id))
}

pub(super) fn key_of_removed(facet: &str) -> &str {
    let named = facet.strip_prefix("x:").unwrap_or(facet);
    named.split_once('/').map_or(named, |(key, _)| key)
}

pub(super) fn finished_facet(state: &State) -> Option<String> {
    let at = state.decision.as_ref().filter(|_| state.is_finished())?.at;
    Some(format!(
        "{}{:015}:",
        of_finished(&state.run.key),
        at.millis()
    ))
}

fn of_failures(key: &str) -> String {
    format!("{FAILED_HANDBACKS}{key}/:")
}

/// Each member of `index` is one of these, followed by the pause's id.
fn facets(state: &State) -> Vec<String> {
    let mut facets = vec![
        of_key(&state.run.key, state.status),
        of_run(&state.run.key, &state.run.id),
    ];
    facets.extend(
        state
            .workflow
            .as_ref()
            .map(|workflow| of_workflow(&state.run.key, workflow, state.status)),
    );
    if let Some(decision) = state
        .decision
        .as_ref()
        .filter(|_| state.offered_from().is_some())
    {
        facets.push(format!("{OPEN_HANDBACKS}{:015}:", decision.at.millis()));
    } else if state.handback.state == HandbackState::Failed {
        facets.push(of_failures(&state.run.key));
        facets.extend(state.is_void().then(|| VOID_HANDBACKS.into()));
    }
    facets.extend(finished_facet(state));
    facets
}

pub(super) fn id_of(member: &str) -> Option<Ulid> {
    member.rsplit(':').next()?.parse().ok()
}

pub(super) fn ids(members: &[String]) -> Vec<Ulid> {
    members.iter().filter_map(|member| id_of(member)).collect()
}

impl PauseFilter {
    /// The facets whose union holds every match among this key's pauses.
    fn facets(&self, key: &str) -> Vec<String> {
        let statuses = Status::ALL
            .into_iter()
            .filter(|status| self.status.is_none_or(|only| only == *status));
        match (&self.run_id, &self.workflow) {
            (Some(run_id), _) => vec![of_run(key, run_id)],
            _ if self.handback == Some(HandbackState::Failed) => vec![of_failures(key)],
            (_, Some(workflow)) => statuses
                .map(|status| of_workflow(key, workflow, status))
                .collect(),
            _ => statuses.map(|status| of_key(key, status)).collect(),
        }
    }

    pub fn admits(&self, state: &State) -> bool {
        self.status.is_none_or(|status| status == state.status)
            && self.key.as_ref().is_none_or(|key| *key == state.run.key)
            && self.run_id.as_ref().is_none_or(|id| *id == state.run.id)
            && (self.workflow.is_none() || self.workflow == state.workflow)
            && self
                .handback
                .is_none_or(|handback| handback == state.handback.state)
    }
}

impl Store {
    pub fn scan_open(&self, open: Open) -> Scan<'_> {
        let facet = match open {
            Open::Pending => None,
            Open::Owed => Some(OPEN_HANDBACKS),
            Open::Void => Some(VOID_HANDBACKS),
        };
        let facets = facet.map(|facet| vec![(facet.into(), facet.into())]);
        Scan {
            store: self,
            facets,
        }
    }

    async fn pending_facets(&self) -> Result<Vec<String>> {
        let owners = self.owners().await?;
        Ok(owners
            .iter()
            .map(|key| of_key(key, Status::Pending))
            .collect())
    }

    /// Newest first, from just after `cursor`.
    pub async fn list_pauses(
        &self,
        filter: &PauseFilter,
        mut cursor: Option<Ulid>,
        limit: usize,
    ) -> Result<Page<Stored<Pause>>> {
        let owners = self.owners_among(filter.key.as_deref()).await?;
        if owners.is_empty() {
            return Ok(Page::whole(Vec::new()));
        }
        let facets: Vec<_> = owners.iter().flat_map(|key| filter.facets(key)).collect();
        let mut scanned = 0;
        let mut items: Vec<Stored<Pause>> = Vec::new();
        loop {
            let batch = if scanned == 0 {
                limit.min(BATCH)
            } else {
                BATCH
            };
            let upper = cursor.map_or("~".into(), |id| id.to_string());
            let mut reads = redis::pipe();
            // Pending comes first, so a pause that resolves between two reads is not missed. MULTI
            // would do too, but a full Redis refuses it.
            for facet in &facets {
                reads.cmd("ZREVRANGEBYLEX").arg(self.key(INDEX));
                reads
                    .arg(format!("({facet}{upper}"))
                    .arg(format!("[{facet}"))
                    .arg(("LIMIT", 0, batch + 1));
            }
            let mut found = ids(&self.query_all::<Vec<Vec<String>>>(&reads).await?.concat());
            found.sort_unstable_by(|a, b| b.cmp(a));
            found.dedup();
            let mut more = found.len() > batch;
            found.truncate(batch);
            scanned += found.len();
            cursor = found.last().copied();

            let pauses = self.pauses(&found).await?.into_iter();
            items.extend(pauses.filter(|pause| filter.admits(&pause.state)));
            if items.len() > limit {
                items.truncate(limit);
                (more, cursor) = (true, items.last().map(|pause| pause.id()));
            }
            let args = items.iter().filter_map(|pause| pause.args());
            let is_heavy = args.map(|args| args.get().len()).sum::<usize>() >= MOST_BYTES;
            if !more || items.len() == limit || scanned >= MOST_SCANNED || is_heavy {
                let next_cursor = cursor.filter(|_| more).map(|id| id.to_string());
                return Ok(Page { items, next_cursor });
            }
        }
    }

    /// The newest ids under a facet that are below `cursor`.
    pub(super) async fn ids_under(
        &self,
        facet: &str,
        cursor: Option<Ulid>,
        most: usize,
    ) -> Result<Vec<Ulid>> {
        let upper = cursor.map_or("~".into(), |id| id.to_string());
        let range = (format!("({facet}{upper}"), format!("[{facet}"));
        let mut read = redis::cmd("ZREVRANGEBYLEX");
        read.arg((self.key(INDEX), range, "LIMIT", 0, most));
        Ok(ids(&self.query::<Vec<String>>(&read).await?))
    }

    /// The newest of a run's pauses, whatever their state.
    pub async fn ids_of_run(&self, run: &RunName) -> Result<Vec<Ulid>> {
        self.ids_under(&of_run(&run.key, &run.id), None, MOST_SCANNED)
            .await
    }

    /// Whether a pause of the run is pending or owed. It reads no request.
    pub async fn has_open_pauses(&self, run: &RunName) -> Result<bool> {
        let (facet, mut cursor) = (of_run(&run.key, &run.id), None);
        loop {
            let ids = self.ids_under(&facet, cursor, BATCH).await?;
            let states = self.states(&ids).await?;
            let is_open = states
                .iter()
                .any(|it| it.is_pending() || it.offered_from().is_some());
            if is_open || ids.len() < BATCH {
                return Ok(is_open);
            }
            cursor = ids.last().copied();
        }
    }

    pub async fn backlog(&self) -> Result<Backlog> {
        let (mut counts, mut firsts) = (redis::pipe(), redis::pipe());
        let pending = self.pending_facets().await?;
        for facet in [OPEN_HANDBACKS, FAILED_HANDBACKS, VOID_HANDBACKS]
            .into_iter()
            .chain(pending.iter().map(String::as_str))
        {
            // `~` sorts after every character of a key's name, so the range covers the whole facet.
            let range = (self.key(INDEX), format!("[{facet}"), format!("({facet}~"));
            counts.cmd("ZLEXCOUNT").arg(&range);
            firsts.cmd("ZRANGEBYLEX").arg(&range).arg(("LIMIT", 0, 1));
        }
        let (counts, firsts): (Vec<u64>, Vec<Vec<String>>) =
            tokio::try_join!(self.query_all(&counts), self.query_all(&firsts))?;
        let made = firsts.iter().skip(3).flat_map(|first| ids(first)).min();
        let made = made.and_then(|id| id.timestamp_ms().try_into().ok());
        let first_open = firsts.first().and_then(|first| first.first());
        let resolved = first_open.and_then(|member| member.split(':').nth(1)?.parse().ok());
        let count = |place: usize| counts.get(place).copied().unwrap_or(0);
        Ok(Backlog {
            pending: counts.iter().skip(3).sum(),
            oldest_pending: made.map(Time::from_millis),
            undelivered: count(0),
            oldest_undelivered: resolved.map(Time::from_millis),
            failed: count(1).saturating_sub(count(2)),
        })
    }
}

impl Commit<'_> {
    pub(super) fn reindex(&mut self, id: Ulid, before: Option<&State>, after: Option<&State>) {
        let (old, new) = (
            before.map(facets).unwrap_or_default(),
            after.map(facets).unwrap_or_default(),
        );
        let only_in = |these: &[String], others: &[String]| -> Vec<String> {
            let facets = these.iter().filter(|facet| !others.contains(facet));
            facets.map(|facet| format!("{facet}{id}")).collect()
        };
        let (gone, added) = (only_in(&old, &new), only_in(&new, &old));
        if !gone.is_empty() {
            let index = self.key(Kind::Sorted, INDEX);
            self.write("ZREM", index, gone);
        }
        if !added.is_empty() {
            let index = self.key(Kind::Sorted, INDEX);
            self.write(
                "ZADD",
                index,
                added.iter().map(|member| (0, member)).collect::<Vec<_>>(),
            );
        }

        self.track_offer(before, after);
    }
}
