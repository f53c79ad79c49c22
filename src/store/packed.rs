//! The little of MessagePack that a commit needs. Redis reads one packed argument much faster
//! than a hundred plain ones.

use std::io::{self, Write};

use redis::RedisWrite;

const STR32: u8 = 0xdb;
const ARRAY32: u8 = 0xdd;
const HEADER: usize = 5;

/// A run of items.
pub(super) struct Packed {
    bytes: Vec<u8>,
    items: usize,
}

fn header(kind: u8, number: usize) -> [u8; HEADER] {
    // Nothing that Redis accepts comes near the limit.
    let [a, b, c, d] = u32::try_from(number).unwrap_or(u32::MAX).to_be_bytes();
    [kind, a, b, c, d]
}

impl Packed {
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            items: 0,
        }
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// Adds `count` items that are packed already.
    pub fn splice(&mut self, bytes: &[u8], count: usize) {
        self.bytes.extend_from_slice(bytes);
        self.items += count;
    }

    /// Adds an array of what `fill` adds.
    pub fn array(&mut self, fill: impl FnOnce(&mut Self)) {
        let (start, outer) = (self.bytes.len(), std::mem::take(&mut self.items));
        self.bytes.extend([0; HEADER]);
        fill(self);
        self.bytes[start..start + HEADER].copy_from_slice(&header(ARRAY32, self.items));
        self.items = outer + 1;
    }
}

impl RedisWrite for Packed {
    fn write_arg(&mut self, arg: &[u8]) {
        self.bytes.extend(header(STR32, arg.len()));
        self.bytes.extend(arg);
        self.items += 1;
    }

    fn writer_for_next_arg(&mut self) -> impl Write + '_ {
        let start = self.bytes.len();
        self.write_arg(&[]);
        Growing {
            bytes: &mut self.bytes,
            start,
        }
    }
}

/// The last string, whose length is kept right as it is written.
struct Growing<'a> {
    bytes: &'a mut Vec<u8>,
    start: usize,
}

impl Write for Growing<'_> {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        self.bytes.extend(more);
        let header = header(STR32, self.bytes.len() - self.start - HEADER);
        self.bytes[self.start..self.start + HEADER].copy_from_slice(&header);
        Ok(more.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
