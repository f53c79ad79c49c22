//! Checking an export with nothing but public keys.

use std::io::{self, BufRead};

use pausegate_wire::text::{one_line, shortened};
use serde::Deserialize;

use super::{
    Checkpoint, Link, PublicKeys, Trailer,
    export::{CHECKPOINT_EVERY, failure_of, signed_part},
    lines::Lines,
};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The first line that is wrong, counted from 1.
    #[error("line {line}: {why}")]
    At { line: u64, why: String },
    /// The file is intact, but it contradicts an earlier checkpoint.
    #[error("{0}")]
    Diverges(String),
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] io::Error),
}

/// Gives the trailer of an intact export that also holds each of the `earlier` checkpoints.
pub fn verify(
    file: impl BufRead,
    keys: &PublicKeys,
    earlier: &[Checkpoint],
) -> Result<Trailer, Failure> {
    let mut lines = Lines::new(file);
    let at = |line, why| Failure::At { line, why };
    let opening = lines.next_line()?.unwrap_or_default();
    let mut walk = Walk::begin(opening, keys).map_err(|why| at(1, why))?;
    let mut met = vec![None; earlier.len()];
    let trailer = loop {
        for (checkpoint, met) in earlier.iter().zip(&mut met) {
            if met.is_none() && checkpoint.link.seq == walk.link.seq {
                *met = Some((walk.line, walk.link.hash.clone()));
            }
        }
        walk.line += 1;
        let cut = || {
            at(
                walk.line,
                "the trailer is missing: the end was cut off".into(),
            )
        };
        let line = lines.next_line()?.ok_or_else(cut)?;
        if let Some(trailer) = walk.step(line).map_err(|why| at(walk.line, why))? {
            break trailer;
        }
    };
    if trailer.first != walk.first {
        let (found, signed) = (walk.first, trailer.first);
        let why = format!(
            "it begins at entry {found}, but the trailer says {signed}: the start was changed"
        );
        return Err(at(1, why));
    }
    while let Some(line) = lines.next_line()? {
        walk.line += 1;
        if !line.trim().is_empty() {
            return Err(at(walk.line, "it was added after the trailer".into()));
        }
    }
    for (checkpoint, met) in earlier.iter().zip(met) {
        compare(&trailer, checkpoint, met).map_err(Failure::Diverges)?;
    }
    Ok(trailer)
}

/// Where an earlier export ended, or the checkpoint in any JSON object that has one.
pub fn read_earlier<R: BufRead>(
    open: impl Fn() -> io::Result<R>,
    keys: &PublicKeys,
) -> Result<Checkpoint, Failure> {
    /// A size limit far above that of any saved checkpoint.
    const SMALL: usize = 16 << 10;
    #[derive(Deserialize)]
    struct Saved {
        checkpoint: String,
    }

    let (mut lines, mut text) = (Lines::new(open()?), String::new());
    while text.len() < SMALL
        && let Some(line) = lines.next_line()?
    {
        text.push_str(line);
    }
    let jws = match serde_json::from_str(&text) {
        Ok(Saved { checkpoint }) => Some(checkpoint),
        Err(_) => text.starts_with("eyJ").then_some(text),
    };
    if let Some(jws) = jws {
        return (keys.open(jws.trim())).map_err(|why| Failure::At { line: 1, why });
    }
    let trailer = verify(open()?, keys, &[])?;
    let (seq, hash) = (trailer.last, trailer.hash);
    Ok(Checkpoint {
        log: trailer.log,
        link: Link { seq, hash },
        iat: trailer.iat,
    })
}

/// `met` is the line and the hash that this file has for the earlier checkpoint's entry.
fn compare(now: &Trailer, earlier: &Checkpoint, met: Option<(u64, String)>) -> Result<(), String> {
    let (seq, head) = (earlier.link.seq, now.head);
    Err(match met {
        _ if now.log != earlier.log => format!(
            "this is log {}, but the earlier file is of log {}: the log was rolled back to nothing, or it is another installation's",
            now.log, earlier.log
        ),
        Some((_, hash)) if hash == earlier.link.hash => return Ok(()),
        Some((line, _)) => format!(
            "entry {seq}, on line {line}, is not the one that was signed earlier: the log was rolled back and written anew"
        ),
        None if seq > head && now.iat >= earlier.iat => format!(
            "the log had {seq} entries earlier and had {head} at this export: it was rolled back"
        ),
        None if seq > head => "the file given as earlier is the later one: swap them".into(),
        None => format!(
            "the earlier file ends at entry {seq}, outside this export, so the two cannot be compared: export a period that includes it"
        ),
    })
}

struct Walk<'k> {
    keys: &'k PublicKeys,
    log: ulid::Ulid,
    first: u64,
    link: Link,
    line: u64,
    /// The line of the latest checkpoint.
    vouched: u64,
    is_checkpoint_due: bool,
}

impl<'k> Walk<'k> {
    fn begin(line: &str, keys: &'k PublicKeys) -> Result<Self, String> {
        let jws = signed_part(line, "checkpoint").ok_or(match line.starts_with("seq,") {
            true => "this is a CSV export, which is not signed: export as jsonl",
            false => "an export begins with a checkpoint: the start was cut off or edited, or this is not an export",
        })?;
        let Checkpoint { log, link, .. } = keys.open(jws)?;
        Ok(Self {
            keys,
            log,
            first: link.seq + 1,
            link,
            line: 1,
            vouched: 1,
            is_checkpoint_due: false,
        })
    }

    /// Gives the trailer, if this line is it.
    fn step(&mut self, line: &str) -> Result<Option<Trailer>, String> {
        let is_due = std::mem::take(&mut self.is_checkpoint_due);
        match (signed_part(line, "checkpoint"), is_due) {
            (Some(jws), true) => {
                let Checkpoint { log, link, .. } = self.keys.open(jws)?;
                return self.vouch(log, &link).map(|()| None);
            }
            (Some(_), false) => {
                return Err(
                    "no checkpoint belongs here: a line was deleted, inserted or moved".into(),
                );
            }
            (None, true) => return Err("the checkpoint that belongs here is missing".into()),
            (None, false) => {}
        }
        if let Some(jws) = signed_part(line, "trailer") {
            let trailer: Trailer = self.keys.open(jws)?;
            let (seq, hash) = (trailer.last, trailer.hash.clone());
            self.vouch(trailer.log, &Link { seq, hash })?;
            return Ok(Some(trailer));
        }
        self.link.follow(line).map_err(|broken| {
            failure_of(line).map_or(broken.to_string(), |why| {
                let why = one_line(&shortened(&why, 500));
                format!("the export stopped here, with this unsigned reason: {why}")
            })
        })?;
        self.is_checkpoint_due = self.link.seq.is_multiple_of(CHECKPOINT_EVERY);
        Ok(None)
    }

    fn vouch(&mut self, log: ulid::Ulid, signed: &Link) -> Result<(), String> {
        if signed.seq != self.link.seq {
            return Err(format!(
                "it signs for entry {}, but follows entry {}: lines were deleted, inserted or moved",
                signed.seq, self.link.seq
            ));
        }
        if (log, signed) != (self.log, &self.link) {
            return Err(format!(
                "it signs for other entries: something after line {} was altered, and the hashes were recomputed",
                self.vouched
            ));
        }
        self.vouched = self.line;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
