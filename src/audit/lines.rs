//! The lines of a file of any size, however an editor or a shell saved it.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

/// Far above any entry. It keeps a file with no line ends from filling memory.
const LONGEST_LINE: u64 = 256 << 20;

pub struct Lines<R> {
    reader: BufReader<DecodeReaderBytes<R, Vec<u8>>>,
    bytes: Vec<u8>,
}

impl<R: Read> Lines<R> {
    pub fn new(reader: R) -> Self {
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(reader);
        Self {
            reader: BufReader::with_capacity(1 << 16, text),
            bytes: Vec::new(),
        }
    }

    /// Without its line end. A line that is not valid text comes as U+FFFD alone.
    pub fn next_line(&mut self) -> io::Result<Option<&str>> {
        self.bytes.clear();
        (&mut self.reader)
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut self.bytes)?;
        let line = str::from_utf8(&self.bytes).unwrap_or("\u{FFFD}");
        Ok((!line.is_empty()).then(|| line.trim_end_matches(['\n', '\r'])))
    }
}
