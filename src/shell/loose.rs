//! Splits text that does not parse, such as SQL or prose, at white space, quotes and operators.

use std::mem::take;

use super::{
    Stream,
    scan::{self, Source},
    syntax::{Block, DEEPEST, Join, Notes, Statement},
};

pub fn parse(text: &str) -> (Block, Notes) {
    let mut splitter = Splitter {
        text,
        notes: Notes::default(),
        depth: 0,
    };
    splitter.notes.doubt(0);
    let (block, _) = splitter.block(0);
    (block, splitter.notes)
}

struct Splitter<'t> {
    text: &'t str,
    notes: Notes,
    depth: usize,
}

impl<'t> Source<'t> for Splitter<'t> {
    fn text(&self) -> &'t str {
        self.text
    }

    fn notes(&mut self) -> &mut Notes {
        &mut self.notes
    }

    fn substitution(&mut self, at: usize) -> Option<(Block, usize)> {
        if self.depth >= DEEPEST || self.text.as_bytes().get(at + 1) != Some(&b'(') {
            return None;
        }
        self.depth += 1;
        let found = self.block(at + 2);
        self.depth -= 1;
        Some(found)
    }
}

impl Splitter<'_> {
    /// Reads to the end of the text, or in a substitution to its closing bracket.
    fn block(&mut self, mut at: usize) -> (Block, usize) {
        let (mut block, mut statement) = (Block::new(), Statement::default());
        let (mut stream, mut open) = (None, 0_usize);
        while let Some(&c) = self.text.as_bytes().get(at) {
            let word = scan::word(self, at..self.text.len());
            if !word.range.is_empty() {
                at = word.range.end;
                match stream.take() {
                    _ if word.parts.is_empty() => {}
                    Some(stream) => statement.redirections.push((stream, word)),
                    None => statement.words.push(word),
                }
                continue;
            }
            at += 1;
            match c {
                b' ' | b'\t' => continue,
                b'<' | b'>' => {
                    stream = Some(if c == b'<' {
                        Stream::Read
                    } else {
                        Stream::Write
                    });
                    continue;
                }
                b'&' if stream.is_some() => continue,
                b'|' if self.text.as_bytes().get(at) != Some(&b'|') => statement.join = Join::Pipe,
                b'(' => open += 1,
                b')' if open == 0 && self.depth > 0 => break,
                b')' => open = open.saturating_sub(1),
                _ => {}
            }
            stream = None;
            block.extend(Some(take(&mut statement)).filter(|it| !it.is_empty()));
        }
        block.extend(Some(statement).filter(|it| !it.is_empty()));
        (block, at)
    }
}
