//! Tallies of whole blocks of the audit log, made once, so that a report reads only the two ends of
//! its period. A summary is a cache: it names its block's last hash, and is made again if that differs.

use std::{ops::RangeInclusive, time::Duration};

use futures::TryStreamExt;
use pausegate_wire::{crypto::sha256_hex, time::Time};
use serde::{Deserialize, Serialize};

use super::tally::{Approvals, Grant, Tally};
use crate::{
    audit::{Filter, Record},
    gate::{Gate, Result, Topic},
};

const BLOCK: u64 = 5000;
/// Change it when a tally counts something new.
const NOTES: &str = "report-1";
/// Every time zone's days begin at a multiple of this.
const COLUMN_MILLIS: i64 = 15 * 60_000;

#[derive(Serialize, Deserialize)]
struct Summary {
    /// A digest of the block's last line, whose hash stands for all before it.
    ending: String,
    oldest: Time,
    newest: Time,
    tally: Tally,
    approvals: Vec<(Grant, Approvals)>,
}

fn seqs_of(block: u64) -> RangeInclusive<u64> {
    block * BLOCK + 1..=(block + 1) * BLOCK
}

fn ending(record: &Record) -> String {
    sha256_hex(record.line.get())
}

async fn summary(gate: &Gate, block: u64) -> Result<Summary> {
    let (name, seqs) = (block.to_string(), seqs_of(block));
    if let Some(stored) = gate.shared().cached_note::<Summary>(NOTES, &name).await? {
        let last = gate
            .audit()
            .scan_within(Filter::default(), *seqs.end()..=*seqs.end())
            .try_next()
            .await?;
        if last.is_some_and(|last| ending(&last) == stored.ending) {
            return Ok(stored);
        }
    }
    let mut summary = Summary {
        ending: String::new(),
        oldest: gate.now(),
        newest: Time::default(),
        tally: Tally::default(),
        approvals: Vec::new(),
    };
    let mut records = gate.audit().scan_within(Filter::default(), seqs.clone());
    while let Some(record) = records.try_next().await? {
        let at = record.entry.at;
        (summary.oldest, summary.newest) = (summary.oldest.min(at), summary.newest.max(at));
        let column = Time::from_millis(at.millis() - at.millis().rem_euclid(COLUMN_MILLIS));
        summary.tally.over_time.entry(column).or_default();
        summary.tally.add(&record.entry);
        if record.seq == *seqs.end() {
            summary.ending = ending(&record);
        }
    }
    summary
        .tally
        .over_time
        .retain(|_, counts| counts.total() > 0);
    summary.approvals = std::mem::take(&mut summary.tally.approvals)
        .into_iter()
        .collect();
    gate.shared().set_note(NOTES, &name, Some(&summary)).await?;
    Ok(summary)
}

/// Adds the entries from `since` up to `until` to the tally.
pub async fn count(gate: &Gate, since: Time, until: Time, tally: &mut Tally) -> Result<()> {
    let filter = Filter {
        since: Some(since),
        until: Some(until),
        ..Filter::default()
    };
    let (first, last) = gate.audit().seqs_for(&filter).await?.into_inner();
    for block in first.saturating_sub(1) / BLOCK..last.div_ceil(BLOCK) {
        let seqs = seqs_of(block);
        if first <= *seqs.start() && *seqs.end() <= last {
            let mut summary = summary(gate, block).await?;
            if since <= summary.oldest && summary.newest < until {
                summary.tally.approvals = summary.approvals.into_iter().collect();
                tally.merge(summary.tally);
                continue;
            }
        }
        let mut records = gate.audit().scan_within(filter.clone(), seqs);
        while let Some(record) = records.try_next().await? {
            tally.add(&record.entry);
        }
    }
    Ok(())
}

/// Summarises each block soon after it is full, so that no report has to wait for that.
pub async fn keep_summaries(gate: Gate) {
    let (mut events, mut next) = (gate.signals().listen(Topic::AnyEvent), None);
    loop {
        if let Err(error) = catch_up(&gate, &mut next).await {
            tracing::debug!(%error, "the report's summaries are behind");
        }
        tokio::time::sleep(Duration::from_secs(30)).await;
        events.changed().await;
    }
}

async fn catch_up(gate: &Gate, next: &mut Option<u64>) -> Result<()> {
    const PROGRESS: &str = "next";
    let full = gate.audit().sealed_count().await? / BLOCK;
    if *next != Some(full) && full > 0 {
        let done = gate
            .shared()
            .cached_note::<u64>(NOTES, PROGRESS)
            .await?
            .unwrap_or(0);
        for block in done..full {
            summary(gate, block).await?;
            gate.shared()
                .set_note(NOTES, PROGRESS, Some(&(block + 1)))
                .await?;
        }
        *next = Some(full);
    }
    Ok(())
}
