//! A parser of server-sent events. It yields comments too, since some servers report gaps in them.
//! It is ours because the standard has a parser discard comments, and sets no limit on a frame.

use std::{error::Error, fmt, mem};

/// The most that one frame may make us hold.
const LARGEST_FRAME: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Event(Event),
    Comment(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Event {
    /// Only if this frame has one: keep the latest for `Last-Event-ID`.
    pub id: Option<String>,
    /// The `event` field; empty if there is none.
    pub kind: String,
    pub data: String,
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge;

impl fmt::Display for TooLarge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an event is over {LARGEST_FRAME} bytes")
    }
}

impl Error for TooLarge {}

/// Use one for each connection: a frame that was cut off must not run into the next.
#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
    event: Event,
    last_id: Option<String>,
    after_cr: bool,
    past_first_line: bool,
}

impl Parser {
    /// The frames that this chunk completes. It may end anywhere, even inside a character.
    pub fn feed(&mut self, chunk: &[u8]) -> Result<Vec<Frame>, TooLarge> {
        let mut frames = Vec::new();
        for &byte in chunk {
            let after_cr = mem::replace(&mut self.after_cr, byte == b'\r');
            match byte {
                b'\n' if after_cr => {}
                b'\n' | b'\r' => frames.extend(self.end_line()),
                _ if self.line.len() + self.event.data.len() >= LARGEST_FRAME => {
                    return Err(TooLarge);
                }
                _ => self.line.push(byte),
            }
        }
        Ok(frames)
    }

    /// The id of the latest whole frame that had one, be it an event or not.
    pub fn last_id(&self) -> Option<&str> {
        self.last_id.as_deref()
    }

    fn end_line(&mut self) -> Option<Frame> {
        let bytes = mem::take(&mut self.line);
        let text = String::from_utf8_lossy(&bytes);
        let line = match mem::replace(&mut self.past_first_line, true) {
            true => &text,
            false => text.trim_start_matches('\u{FEFF}'),
        };
        if line.is_empty() {
            let mut event = mem::take(&mut self.event);
            self.last_id = event.id.clone().or(self.last_id.take());
            // Each data line added a newline. A frame with no data is not an event.
            return event.data.pop().map(|_| Frame::Event(event));
        }
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "" => return Some(Frame::Comment(value.into())),
            "event" => self.event.kind = value.into(),
            "data" => self.event.data.extend([value, "\n"]),
            "id" if !value.contains('\0') => self.event.id = Some(value.into()),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_the_same_wherever_chunks_end() {
        let stream = "\u{FEFF}: open\r\nretry: 9\r\n\r\nid: 7\revent:a\ndata: é\r\ndata:  b\n\n\
                      data\n\nid: 8\n\nid: 9\ndata: cut off\n";
        let expected = [
            Frame::Comment("open".into()),
            Frame::Event(Event {
                id: Some("7".into()),
                kind: "a".into(),
                data: "é\n b".into(),
            }),
            Frame::Event(Event::default()),
        ];
        for size in 1..=stream.len() {
            let mut parser = Parser::default();
            let chunks = stream.as_bytes().chunks(size);
            let frames: Vec<_> = chunks.flat_map(|it| parser.feed(it).unwrap()).collect();
            assert_eq!(frames, expected, "in chunks of {size}");
            assert_eq!(parser.last_id(), Some("8"));
        }
    }

    #[test]
    fn an_endless_frame_is_refused() {
        let line = vec![b'x'; LARGEST_FRAME + 1];
        assert_eq!(Parser::default().feed(&line), Err(TooLarge));
    }
}
