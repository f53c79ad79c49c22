//! A page: a short run of lines that is signed, stored, indexed and checked as one.

use std::{collections::BTreeSet, ops::RangeInclusive, time::Duration};

use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{Facet, Facts, Link, Statement};

/// No page runs past a multiple of this.
pub const PAGE_ENTRIES: u64 = 50;
const PAGE_BYTES: usize = 128 << 10;

/// A link, with what is known of the times up to it. `at` is only nearly in order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub link: Link,
    /// The latest `at` so far.
    pub newest: Time,
    /// The most that any `at` so far was behind one before it.
    pub lateness_ms: u64,
}

impl Mark {
    /// The value of `newest` after which no entry up to this mark can have an `at` before `time`.
    pub fn settled(&self, time: Time) -> Time {
        time + Duration::from_millis(self.lateness_ms)
    }
}

/// A stretch of a log: the entries that follow `after`, up to and with `tip`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub log: Ulid,
    pub after: Mark,
    pub tip: Mark,
}

impl Statement for Extent {
    const TYP: &str = "pausegate-page";
}

impl Extent {
    pub fn first(&self) -> u64 {
        self.after.link.seq + 1
    }

    pub fn last(&self) -> u64 {
        self.tip.link.seq
    }
}

/// A page's lines always form an unbroken chain from one end of its extent to the other.
#[derive(Clone, Debug)]
pub struct Page {
    extent: Extent,
    text: String,
}

impl Page {
    pub fn empty(log: Ulid, after: Mark) -> Self {
        let tip = after.clone();
        Self {
            extent: Extent { log, after, tip },
            text: String::new(),
        }
    }

    /// `extent` must come from under a signature or a MAC.
    pub fn checked(extent: Extent, text: Vec<u8>) -> Result<Self, String> {
        let (first, last) = (extent.first(), extent.last());
        let text = String::from_utf8(text).unwrap_or_default();
        let mut link = extent.after.link.clone();
        let mut lines = text.split_terminator('\n');
        let is_chained = lines.all(|line| link.follow(line).is_ok());
        let is_ended = text.is_empty() || text.ends_with('\n');
        match is_chained && is_ended && link == extent.tip.link {
            true => Ok(Self { extent, text }),
            false => Err(format!(
                "entries {first} to {last} are not as they were sealed"
            )),
        }
    }

    pub fn append(&mut self, entry: &str, at: Time) {
        let tip = &mut self.extent.tip;
        tip.link.append(entry, &mut self.text);
        let late = u64::try_from(tip.newest.since(at).as_millis()).unwrap_or(u64::MAX);
        tip.lateness_ms = tip.lateness_ms.max(late);
        tip.newest = tip.newest.max(at);
    }

    pub fn is_full(&self) -> bool {
        self.extent.last().is_multiple_of(PAGE_ENTRIES) || self.text.len() >= PAGE_BYTES
    }

    /// Gives this page, and leaves the empty one that follows it.
    pub fn turn(&mut self) -> Self {
        let next = Self::empty(self.extent.log, self.extent.tip.clone());
        std::mem::replace(self, next)
    }

    pub fn extent(&self) -> &Extent {
        &self.extent
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Each line with its `seq`.
    pub fn lines(&self) -> impl Iterator<Item = (u64, &str)> {
        (self.extent.first()..).zip(self.text.split_terminator('\n'))
    }

    pub fn lines_in(&self, seqs: RangeInclusive<u64>) -> impl Iterator<Item = (u64, &str)> {
        self.lines().filter(move |(seq, _)| seqs.contains(seq))
    }

    pub fn facts(&self) -> impl Iterator<Item = (u64, Facts)> {
        self.lines()
            .filter_map(|(seq, line)| Some((seq, Facts::of(line)?)))
    }

    /// `seq` may also be that of the entry before the page.
    pub fn link_at(&self, seq: u64) -> Option<Link> {
        if seq == self.extent.after.link.seq {
            return Some(self.extent.after.link.clone());
        }
        Link::claimed_by(self.lines_in(seq..=seq).next()?.1)
    }

    /// All that a search can find this page by.
    pub fn facets(&self) -> BTreeSet<Facet> {
        self.facets_ending_in(&[])
    }

    /// The same, where `known` are the facts of the last lines, which are then not read again.
    pub fn facets_ending_in(&self, known: &[Facts]) -> BTreeSet<Facet> {
        let is_unknown = |(seq, _): &(u64, &str)| seq + known.len() as u64 <= self.extent.last();
        let unknown = self.lines().take_while(is_unknown);
        let read: Vec<_> = unknown.filter_map(|(_, line)| Facts::of(line)).collect();
        let terms: BTreeSet<_> = read.iter().chain(known).flat_map(Facts::terms).collect();
        terms.into_iter().map(Facet::of).collect()
    }
}
