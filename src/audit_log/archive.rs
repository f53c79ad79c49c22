//! Copying the chain to the archive, and trimming Redis behind the copy.

use std::time::Duration;

use futures::TryStreamExt;
use pausegate_wire::crypto::sha256_hex;

use super::{
    AuditLog, Result, View, damaged,
    pages::{PAGES_AT_ONCE, missing},
    segment::Draft,
};
use crate::audit::{Mark, Order, Page};

/// A segment is put together in memory, so large entries end it early.
const SEGMENT_BYTES: usize = 16 << 20;

impl AuditLog {
    /// Finds a wrong address or key at the start, not when the first segment is due.
    pub async fn probe_archive(&self) -> Result<()> {
        let text = "Pausegate writes this file to check that it can.\n";
        self.bucket()?.put("probe.txt", text.into()).await
    }

    /// Where the archive ends.
    pub(super) async fn archived(&self, view: &View) -> Result<Mark> {
        let head = view.open.extent();
        match self.last_segment().await? {
            Some(last) if last.log != head.log => {
                Err(damaged("the archive's list is of another log"))
            }
            last => Ok(last.map(|last| last.tip).unwrap_or_default()),
        }
    }

    /// The age of the oldest sealed entry that is not in the archive. It seals nothing.
    pub async fn archive_lag(&self) -> Result<Duration> {
        let Some(view) = self.sealed_view().await? else {
            return Ok(Duration::ZERO);
        };
        self.lag_behind(&view, self.archived(&view).await?.link.seq)
            .await
    }

    async fn lag_behind(&self, view: &View, archived: u64) -> Result<Duration> {
        let next = archived + 1;
        let page = self
            .pages(view, &[], next..=next, Order::Oldest)
            .try_next()
            .await?;
        let oldest = page.and_then(|page| page.facts().next());
        Ok(oldest.map_or(Duration::ZERO, |(_, facts)| {
            self.store.now().since(facts.at)
        }))
    }

    /// Writes one segment, if one is due, and says whether it did.
    pub async fn archive_next(&self) -> Result<bool> {
        let (bucket, Some(mut view)) = (self.bucket()?, self.sealed_view().await?) else {
            return Ok(false);
        };
        let after = self.archived(&view).await?;
        let (from, config) = (after.link.seq + 1, &bucket.config);
        let full = from
            .checked_next_multiple_of(config.segment_entries)
            .unwrap_or(u64::MAX);
        let head = view.open.extent().last();
        if head < from
            || (head < full && self.lag_behind(&view, from - 1).await? < config.segment_age.0)
        {
            return Ok(false);
        }
        if full >= view.open.extent().first() {
            view = self.catch_up(true).await?;
        }
        let head = view.open.extent();
        let start = Page::empty(head.log, after).extent().clone();
        let mut draft = Draft::new(self.store.keyring(), start, self.store.now());
        let mut pages = self.pages(&view, &[], from..=full, Order::Oldest);
        let mut is_empty = true;
        while draft.size() < SEGMENT_BYTES
            && let Some(page) = pages.try_next().await?
            && !page.text().is_empty()
        {
            draft.add(&page)?;
            is_empty = false;
        }
        if is_empty {
            return Ok(false);
        }
        let (extent, listing) = draft.put(bucket, head.last()).await?;
        self.store.audit_add_segment(&extent, listing.get()).await?;
        tracing::info!(
            first = extent.first(),
            last = extent.last(),
            "archived audit entries"
        );
        Ok(true)
    }

    /// Frees one segment's pages in Redis, if they are old enough, and says whether it did. What
    /// is freed has just been read from the archive, and checked.
    pub async fn trim_next(&self) -> Result<bool> {
        let (bucket, Some(view)) = (self.bucket()?, self.sealed_view().await?) else {
            return Ok(false);
        };
        let (head, next) = (view.open.extent(), view.trimmed + 1);
        let expendable = head.last().saturating_sub(bucket.config.keep_entries);
        let segment = self.segment_from(next, Order::Oldest).await?;
        let Some(segment) = segment.filter(|segment| segment.extent.last() <= expendable) else {
            return Ok(false);
        };
        if segment.extent.first() > next {
            return Err(missing(next));
        }
        let name = segment.file("jsonl");
        let (mut index, lines) = (
            self.segment_index(&segment).await?,
            bucket.get(&name).await?,
        );
        if sha256_hex(&lines) != segment.lines_sha256 {
            return Err(damaged(format!("{name} was altered in the archive")));
        }
        index.retain(|page| page.last >= next);
        for placed in index.chunks(PAGES_AT_ONCE) {
            let mut pages = Vec::new();
            for page in placed {
                let text = lines.get(page.bytes.start as usize..page.bytes.end as usize);
                let text = text.unwrap_or_default().to_vec();
                pages.push(self.check_page(head.log, page.last, &page.jws, text)?);
            }
            self.store.audit_trim(&pages).await?;
        }
        Ok(true)
    }
}
