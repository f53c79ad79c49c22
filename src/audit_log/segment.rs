//! A segment of the archive, and reading pages out of it.
//!
//! `NAME.jsonl` is an export like any other. `NAME.index.json` says where each page lies in it,
//! and has the page's signature. Redis keeps only a [`Listing`].

use std::{collections::BTreeSet, ops::Range};

use async_stream::try_stream;
use pausegate_wire::{crypto::sha256_hex, json::Raw, time::Time};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{
    AuditLog, Error, Result,
    bucket::Bucket,
    damaged,
    pages::{PAGES_AT_ONCE, Pages, Window},
};
use crate::{
    audit::{Bloom, Exporter, Extent, Facet, Order, Page, Period, Statement},
    keyring::Keyring,
};

const LISTINGS_AT_ONCE: usize = 64;

/// "This stretch was read back from the archive, as files with these digests."
#[derive(Serialize, Deserialize)]
pub(super) struct Segment {
    pub extent: Extent,
    pub lines_sha256: String,
    index_sha256: String,
}

impl Statement for Segment {
    const TYP: &str = "pausegate-segment";
}

impl Segment {
    /// With the digest in it, no file is ever replaced by another, even after a rollback.
    pub fn file(&self, extension: &str) -> String {
        let Self {
            extent,
            lines_sha256,
            ..
        } = self;
        let (log, first, last) = (extent.log, extent.first(), extent.last());
        format!("{log}/{first:012}-{last:012}-{lines_sha256:.16}.{extension}")
    }
}

#[derive(Serialize, Deserialize)]
struct Listing {
    /// The JWS of the [`Segment`].
    jws: String,
    facets: Bloom,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Placed {
    pub last: u64,
    pub bytes: Range<u64>,
    pub jws: String,
    facets: Bloom,
}

/// A segment that is being put together.
pub(super) struct Draft<'k> {
    keyring: &'k Keyring,
    exporter: Exporter<'k>,
    extent: Extent,
    index: Vec<Placed>,
    facets: BTreeSet<Facet>,
}

impl<'k> Draft<'k> {
    /// `start` is empty, and lies where the segment begins.
    pub fn new(keyring: &'k Keyring, start: Extent, now: Time) -> Self {
        Self {
            keyring,
            exporter: Exporter::begin(keyring, start.log, start.after.link.clone(), now),
            extent: start,
            index: Vec::new(),
            facets: BTreeSet::new(),
        }
    }

    pub fn size(&self) -> usize {
        self.exporter.text.len()
    }

    pub fn add(&mut self, page: &Page) -> Result<()> {
        let (start, facets) = (self.size() as u64, page.facets());
        self.exporter.add(page, u64::MAX).map_err(damaged)?;
        self.index.push(Placed {
            last: page.extent().last(),
            bytes: start..start + page.text().len() as u64,
            jws: page.extent().signed(self.keyring),
            facets: Bloom::of(&facets),
        });
        self.facets.extend(facets);
        self.extent.tip = page.extent().tip.clone();
        Ok(())
    }

    /// Writes both files, and gives the extent and the listing for Redis.
    pub async fn put(self, bucket: &Bucket, head: u64) -> Result<(Extent, Raw)> {
        let lines = self.exporter.finish(Period::default(), head);
        let index = Raw::of(&self.index).get().to_owned();
        let segment = Segment {
            extent: self.extent,
            lines_sha256: sha256_hex(&lines),
            index_sha256: sha256_hex(&index),
        };
        bucket.put(&segment.file("jsonl"), lines.into()).await?;
        bucket
            .put(&segment.file("index.json"), index.into())
            .await?;
        let listing = Listing {
            jws: segment.signed(self.keyring),
            facets: Bloom::of(&self.facets),
        };
        Ok((segment.extent, Raw::of(&listing)))
    }
}

impl AuditLog {
    pub(super) fn bucket(&self) -> Result<&Bucket> {
        let hint = "older entries are only there, so put [archive] back in the config";
        (self.archive.as_deref()).ok_or_else(|| Error::Archive(hint.into()))
    }

    pub(super) async fn last_segment(&self) -> Result<Option<Extent>> {
        let found = self.segment_from(0, Order::Newest).await?;
        Ok(found.map(|segment| segment.extent))
    }

    /// The first or last of the segments that end at `seq` or later.
    pub(super) async fn segment_from(&self, seq: u64, order: Order) -> Result<Option<Segment>> {
        let listed = self.store.audit_segments(seq..=u64::MAX, order, 1).await?;
        let open = |(listing, last): &(Vec<u8>, u64)| self.open_listing(listing, *last, &[]);
        Ok(listed.first().map(open).transpose()?.flatten())
    }

    /// `None` if the segment lacks one of the facets.
    fn open_listing(&self, listing: &[u8], last: u64, facets: &[Facet]) -> Result<Option<Segment>> {
        let bad = |why: &str| damaged(format!("the segment that ends at entry {last}: {why}"));
        let listing: Listing =
            serde_json::from_slice(listing).map_err(|_| bad("it was altered"))?;
        if !listing.facets.may_have_all(facets) {
            return Ok(None);
        }
        let segment: Segment = self
            .keys
            .load()
            .open(&listing.jws)
            .map_err(|why| bad(&why))?;
        match segment.extent.last() == last {
            true => Ok(Some(segment)),
            false => Err(bad("another is in its place")),
        }
    }

    pub(super) async fn segment_index(&self, segment: &Segment) -> Result<Vec<Placed>> {
        let name = segment.file("index.json");
        let bytes = self.bucket()?.get(&name).await?;
        let index = (sha256_hex(&bytes) == segment.index_sha256)
            .then(|| serde_json::from_slice(&bytes).ok());
        index
            .flatten()
            .ok_or_else(|| damaged(format!("{name} was altered in the archive")))
    }

    /// The archive's pages that end within `window` and may have these facets.
    pub(super) fn archived_pages<'a>(
        &'a self,
        log: Ulid,
        facets: &'a [Facet],
        window: Window,
    ) -> Pages<'a> {
        Box::pin(try_stream! {
            let bucket = self.bucket()?;
            // The segment with the window's last page can end beyond it.
            let beyond = self.store.audit_segments(window.high..=u64::MAX, Order::Oldest, 1).await?;
            let high = beyond.first().map_or(window.high, |(_, last)| *last);
            let mut left = Window { high, ..window };
            while !left.is_empty() {
                let listed = self.store.audit_segments(left.lasts(), left.order, LISTINGS_AT_ONCE).await?;
                if listed.is_empty() {
                    break;
                }
                for (listing, last) in listed {
                    left.pass(last);
                    let Some(segment) = self.open_listing(&listing, last, facets)? else {
                        continue;
                    };
                    let (name, mut index) = (segment.file("jsonl"), self.segment_index(&segment).await?);
                    index.retain(|page| window.lasts().contains(&page.last) && page.facets.may_have_all(facets));
                    if window.order == Order::Newest {
                        index.reverse();
                    }
                    for placed in index.chunks(PAGES_AT_ONCE) {
                        let ranges: Vec<_> = placed.iter().map(|page| page.bytes.clone()).collect();
                        for (page, lines) in placed.iter().zip(bucket.get_ranges(&name, &ranges).await?) {
                            let checked = self.check_page(log, page.last, &page.jws, lines.into());
                            yield checked.map_err(|error| in_file(error, &name))?;
                        }
                    }
                }
            }
        })
    }
}

fn in_file(error: Error, name: &str) -> Error {
    match error {
        Error::Damaged(why) => Error::Damaged(format!("{why}, in the archive's {name}")),
        other => other,
    }
}
