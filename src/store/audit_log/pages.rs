//! Closed pages, and the index over them.

use std::{collections::BTreeSet, ops::RangeInclusive};

use pausegate_wire::time::Time;
use redis::{Cmd, cmd};

use super::{BASE, BYTES, HEAD, number};
use crate::{
    audit::{Facet, IndexKey, Order, Page, gunzip, gzip},
    keyring::cipher::HEAD_LEN,
    store::{Commit, Result, Store, plan::Kind},
};

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

pub(in crate::store) const PAGES: &str = "audit:pages";
pub(super) const INDEX: &str = "audit:index";
const PURPOSE: &str = "audit page";
const PAGES_BY_TIME: char = 't';
pub(super) const SEGMENTS_BY_TIME: char = 'u';
/// Members in one write: Lua cannot unpack more than a few thousand arguments.
const MEMBERS_AT_ONCE: usize = 1000;
/// About what Redis takes for a member of the index. A page has a member for each request, run and
/// actor in it, so with many sessions at once they take as much as the page itself.
const MEMBER_BYTES: i64 = 120;

/// A closed page as Redis has it.
pub struct StoredPage(Vec<u8>);

#[derive(Clone, Debug)]
pub struct SignedPage {
    pub page: Page,
    /// The JWS of the page's extent.
    pub jws: String,
    pub facets: BTreeSet<Facet>,
}

/// One step of a lookup. A page is named by its last seq.
pub struct Located {
    pub pages: Vec<u64>,
    /// The last page that was looked at, if there may be more.
    pub stopped_at: Option<u64>,
    /// The last trimmed seq, read after the lookup. If it has grown, pages may have been missed.
    pub trimmed: u64,
}

fn by_facet(hash: u64, last: u64) -> String {
    format!("{hash:016x}{last:012x}")
}

pub(super) fn by_time(kind: char, seqs: RangeInclusive<u64>, newest: Time) -> String {
    let (newest, (first, last)) = (newest.millis(), seqs.into_inner());
    format!("{kind}{newest:015}:{first:012x}:{last:012x}")
}

fn weight(record: &[u8], members: usize) -> i64 {
    record.len() as i64 + MEMBER_BYTES * members as i64
}

fn members(page: &Page, facets: &BTreeSet<Facet>) -> Vec<String> {
    let extent = page.extent();
    let (seqs, newest) = (extent.first()..=extent.last(), extent.tip.newest);
    let facets = facets.iter().copied().chain([Facet::ANY]);
    facets
        .map(|facet| by_facet(facet.hash, page.extent().last()))
        .chain([by_time(PAGES_BY_TIME, seqs, newest)])
        .collect()
}

/// How many [`members`] a page with these facets has.
fn member_count(facets: &BTreeSet<Facet>) -> usize {
    facets.len() + 2
}

fn hex(digits: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

impl Store {
    pub(super) fn audit_range(
        &self,
        key: &str,
        by: &str,
        ends: [String; 2],
        order: Order,
        most: usize,
    ) -> Cmd {
        let (mut range, [low, high]) = (cmd("ZRANGE"), ends);
        match order {
            Order::Oldest => range.arg((self.key(key), low, high, by)),
            Order::Newest => range.arg((self.key(key), high, low, by, "REV")),
        };
        range.arg(("LIMIT", 0, most));
        range
    }

    pub async fn audit_trimmed(&self) -> Result<u64> {
        let read = self
            .query(cmd("HGET").arg((self.key(HEAD), "trimmed")))
            .await;
        read.map(number)
    }

    /// Pages that end within `lasts` and have all these facets, the rarest of which comes first.
    pub async fn audit_locate(
        &self,
        facets: &[Facet],
        lasts: RangeInclusive<u64>,
        order: Order,
    ) -> Result<Located> {
        const MOST: usize = 256;
        let (lead, others) = facets.split_first().unwrap_or((&Facet::ANY, &[]));
        let ends =
            [lasts.start(), lasts.end()].map(|last| format!("[{}", by_facet(lead.hash, *last)));
        let range = self.audit_range(INDEX, "BYLEX", ends, order, MOST);
        let found: Vec<Vec<u8>> = self.query(&range).await?;
        let last_of = |member: &Vec<u8>| hex(member.get(16..)?).filter(|it| lasts.contains(it));
        let mut pages: Vec<_> = found.iter().filter_map(last_of).collect();
        let stopped_at = pages.last().copied().filter(|_| found.len() == MOST);
        for facet in others {
            if pages.is_empty() {
                break;
            }
            let members: Vec<_> = pages
                .iter()
                .map(|last| by_facet(facet.hash, *last))
                .collect();
            let scores: Vec<Option<f64>> = self
                .query(cmd("ZMSCORE").arg(self.key(INDEX)).arg(members))
                .await?;
            let mut scores = scores.into_iter();
            pages.retain(|_| scores.next().flatten().is_some());
        }
        Ok(Located {
            pages,
            stopped_at,
            trimmed: self.audit_trimmed().await?,
        })
    }

    /// `None` for one that is not there.
    pub async fn audit_pages(&self, lasts: &[u64]) -> Result<Vec<Option<StoredPage>>> {
        let stored: Vec<Option<Vec<u8>>> =
            (self.query(cmd("HMGET").arg(self.key(PAGES)).arg(lasts))).await?;
        Ok(stored.into_iter().map(|it| it.map(StoredPage)).collect())
    }

    /// Its JWS and its lines, which are still to be checked against each other.
    pub fn open_page(&self, page: &StoredPage) -> Option<(String, Vec<u8>)> {
        let (text, _) = gunzip(&self.decrypt(PURPOSE, &page.0).ok()?)?;
        let (jws, lines) = text.split_once('\n')?;
        Some((jws.into(), lines.into()))
    }

    /// Moves every page that is under an older key to the newest.
    pub async fn audit_encrypt_again(&self) -> Result<()> {
        let mut cursor = 0;
        loop {
            let scan = (self.key(PAGES), cursor, "COUNT", 20);
            let (next, pages): (u64, Fields) = self.query(cmd("HSCAN").arg(scan)).await?;
            let (mut commit, mut is_needed) = (self.commit(), false);
            let hash = commit.key(Kind::Hash, PAGES);
            for (last, record) in &pages {
                if !self.is_under_newest_key(record)
                    && let Ok(packed) = self.decrypt(PURPOSE, record)
                {
                    commit.expect_page(&String::from_utf8_lossy(last), record);
                    commit.write("HSET", hash, (last, self.encrypt(PURPOSE, &packed)));
                    is_needed = true;
                }
            }
            // After a conflict with trimming or an erasure, the same pages are read again.
            if !is_needed || commit.apply().await?.is_done() {
                if next == 0 {
                    return Ok(());
                }
                cursor = next;
            }
        }
    }

    /// The seqs of the page, or trimmed segment, with the first entry at or after `time`. `None`
    /// if no closed page has one.
    pub async fn audit_reaching(&self, time: Time) -> Result<Option<RangeInclusive<u64>>> {
        let first_of = |kind: char| {
            let from = format!("[{kind}{:015}", time.millis().max(0));
            self.audit_range(
                INDEX,
                "BYLEX",
                [from, format!("({kind}~")],
                Order::Oldest,
                1,
            )
        };
        let mut read = redis::pipe();
        read.add_command(first_of(PAGES_BY_TIME))
            .add_command(first_of(SEGMENTS_BY_TIME))
            .hget(self.key(HEAD), "trimmed");
        let (page, segment, trimmed) = self.query_all(&read).await?;
        let seqs = |found: Vec<Vec<u8>>| {
            let mut parts = found.first()?.split(|byte| *byte == b':').skip(1);
            Some(hex(parts.next()?)?..=hex(parts.next()?)?)
        };
        let trimmed = number(trimmed);
        let segment = seqs(segment).filter(|seqs| *seqs.start() <= trimmed);
        Ok(segment.or(seqs(page)))
    }

    /// Puts `new` in a page's place. Its `facets` are those that the page no longer has. False if the
    /// page has changed since it was read.
    pub async fn audit_replace_page(&self, old: &StoredPage, new: &SignedPage) -> Result<bool> {
        let (mut commit, last) = (self.commit(), new.page.extent().last());
        commit.expect_page(&last.to_string(), &old.0);
        commit.count_bytes(-weight(&old.0, new.facets.len()));
        commit.put_record(last, &format!("{}\n{}", new.jws, new.page.stored()), 0);
        commit.unindex(&Vec::from_iter(
            new.facets.iter().map(|it| by_facet(it.hash, last)),
        ));
        Ok(commit.apply().await?.is_done())
    }

    /// Frees the oldest pages that Redis still has, which the archive must hold. False if one of
    /// them changed meanwhile.
    pub async fn audit_trim(&self, pages: &[Page], key: &IndexKey) -> Result<bool> {
        let lasts: Vec<_> = pages.iter().map(|page| page.extent().last()).collect();
        let records = self.audit_pages(&lasts).await?;
        let mut commit = self.commit();
        let (stored, head) = (commit.key(Kind::Hash, PAGES), commit.key(Kind::Hash, HEAD));
        for (page, record) in pages.iter().zip(records) {
            let (last, facets) = (page.extent().last(), page.facets(key));
            if let Some(StoredPage(record)) = record {
                commit.expect_page(&last.to_string(), &record);
                commit.count_bytes(-weight(&record, member_count(&facets)));
            }
            commit.unindex(&members(page, &facets));
            commit.write("HDEL", stored, last);
            commit.write("HSET", head, ("trimmed", last));
        }
        Ok(commit.apply().await?.is_done())
    }
}

impl Commit<'_> {
    pub(super) fn put_page(&mut self, SignedPage { page, jws, facets }: &SignedPage) {
        let text = format!("{jws}\n{}", page.stored());
        self.put_record(page.extent().last(), &text, member_count(facets));
        self.index_page(&members(page, facets));
    }

    /// Encrypts a page that an earlier release stored, and hides its text's facets.
    pub(in crate::store) fn put_earlier_page(
        &mut self,
        last: u64,
        page: &str,
        facets: &BTreeSet<Facet>,
    ) {
        self.put_record(last, page, member_count(facets));
        let (old, new): (Vec<_>, Vec<_>) = (facets.iter().filter(|it| it.hash != it.unkeyed))
            .map(|it| (by_facet(it.unkeyed, last), by_facet(it.hash, last)))
            .unzip();
        self.unindex(&old);
        self.index_page(&new);
    }

    fn put_record(&mut self, last: u64, text: &str, members: usize) {
        let record = self.store.encrypt(PURPOSE, &gzip(text));
        self.count_bytes(weight(&record, members));
        let stored = self.key(Kind::Hash, PAGES);
        self.write("HSET", stored, (last, record));
    }

    fn expect_page(&mut self, last: &str, record: &[u8]) {
        let stored = self.key(Kind::Hash, PAGES);
        self.expect_bytes(stored, last, Some(record.get(..HEAD_LEN).unwrap_or(record)));
    }

    fn count_bytes(&mut self, more: i64) {
        let base = self.key(Kind::Hash, BASE);
        self.write("HINCRBY", base, (BYTES, more));
    }

    fn index_page(&mut self, members: &[String]) {
        let index = self.key(Kind::Sorted, INDEX);
        for members in members.chunks(MEMBERS_AT_ONCE) {
            let scored: Vec<_> = members.iter().map(|member| ("0", member)).collect();
            self.write("ZADD", index, scored);
        }
    }

    fn unindex(&mut self, members: &[String]) {
        let index = self.key(Kind::Sorted, INDEX);
        for members in members.chunks(MEMBERS_AT_ONCE) {
            self.write("ZREM", index, members);
        }
    }
}
