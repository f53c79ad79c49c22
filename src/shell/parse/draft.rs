//! Puts words, redirections and here-documents together into statements.

use std::{mem::take, ops::Range};

use tree_sitter::Node;

use super::Parser;
use crate::shell::{
    Stream, scan,
    syntax::{Block, Body, Join, Statement, Written, here_document},
};

/// The statements that are being put together.
#[derive(Default)]
pub struct Draft<'t> {
    pub blocks: Vec<Block>,
    block: Block,
    pub statement: Statement,
    /// Words that have not been scanned yet.
    pub words: Option<Range<usize>>,
    /// The operator of a redirection whose target comes next.
    pub operator: Option<&'t str>,
    /// After `&>`, a plain `sh` would take further words for another command.
    is_closed: bool,
    pub here: Option<HereDocument<'t>>,
}

pub struct HereDocument<'t> {
    terminator: &'t str,
    expands: bool,
    strips_tabs: bool,
    /// The indexes of its statement in the block, and of its redirection in that.
    place: (usize, usize),
}

impl<'t, 'n> Parser<'t, 'n> {
    pub(super) fn scan_words(&mut self, draft: &mut Draft<'t>) {
        let Some(Range { start: mut at, end }) = draft.words.take() else {
            return;
        };
        // Between double brackets, operators are words.
        let mut is_in_test = false;
        while let Some(rest) = self.text.get(at..end).filter(|rest| !rest.is_empty()) {
            if rest.starts_with([' ', '\t']) || rest.starts_with("\\\n") {
                at += if rest.starts_with('\\') { 2 } else { 1 };
                continue;
            }
            let word = scan::word(self, at..end);
            if rest.starts_with('#') || (word.range.is_empty() && !is_in_test) {
                self.notes.doubt(at);
            }
            at = word.range.end.max(at + 1);
            match self.text.get(word.range.clone()).unwrap_or_default() {
                "" => continue,
                "[[" if draft.statement.is_empty() && draft.operator.is_none() => is_in_test = true,
                "]]" => is_in_test = false,
                _ => {}
            }
            self.place(word, draft);
        }
    }

    fn place(&mut self, word: Written, draft: &mut Draft<'t>) {
        let written = self.text.get(word.range.clone()).unwrap_or_default();
        let is_descriptor = written == "-" || written.bytes().all(|c| c.is_ascii_digit());
        let stream = match draft.operator.take() {
            Some(">&" | "<&") if is_descriptor => return,
            Some("<" | "<&") => Stream::Read,
            Some("<<<") => Stream::Text,
            Some(operator) => {
                draft.is_closed |= operator.starts_with('&');
                // Bash expands the name of a file after `>&` twice.
                if operator.starts_with("<<") || operator == ">&" {
                    self.notes.doubt(word.range.start);
                }
                match operator.ends_with(">>") {
                    true => Stream::Append,
                    false => Stream::Write,
                }
            }
            None => {
                if draft.is_closed || !matches!(draft.statement.body, Body::Simple) {
                    self.notes.doubt(word.range.start);
                }
                return draft.statement.words.push(word);
            }
        };
        draft.statement.redirections.push((stream, word));
    }

    pub(super) fn start_here_document(&mut self, range: Range<usize>, draft: &mut Draft<'t>) {
        let strips_tabs = draft.operator.take() == Some("<<-");
        let is_whole = self.text[range.end..].starts_with([' ', '\t', '\n']);
        let found = self.text.get(range.clone()).and_then(scan::terminator);
        let Some((terminator, expands)) = found.filter(|_| is_whole && draft.here.is_none()) else {
            return self.notes.doubt(range.start);
        };
        let redirections = &mut draft.statement.redirections;
        draft.here = Some(HereDocument {
            terminator,
            expands,
            strips_tabs,
            place: (draft.block.len(), redirections.len()),
        });
        redirections.push((Stream::Text, Written::default()));
    }

    pub(super) fn here_document(&mut self, end: Node<'n>, draft: &mut Draft<'t>) {
        self.scan_words(draft);
        let line_end = self.read_to;
        let found = draft.here.take().and_then(|here| {
            let rest = self.text.get(line_end..)?.trim_start_matches([' ', '\t']);
            let start = self.text.len() - rest.strip_prefix('\n')?.len();
            let text = self.text.get(..end.end_byte())?;
            let (body_end, last) = here_document(text, start, here.terminator, here.strips_tabs)?;
            let is_last =
                last == text.len() && matches!(self.text.as_bytes().get(last), None | Some(b'\n'));
            // A continued line could be, or could hide, the terminator.
            let is_continued = here.expands && text[start..].contains("\\\n");
            (is_last && !is_continued).then_some((here, start..body_end))
        });
        self.read_to = end.end_byte();
        let Some((here, body)) = found else {
            return self.notes.doubt(line_end);
        };
        let body = scan::here_document(self, body, here.expands);
        let statement = (draft.block.get_mut(here.place.0)).unwrap_or(&mut draft.statement);
        match statement.redirections.get_mut(here.place.1) {
            Some(redirection) => redirection.1 = body,
            None => self.notes.doubt(line_end),
        }
    }

    pub(super) fn end_statement(&mut self, draft: &mut Draft<'t>, join: Join) {
        self.scan_words(draft);
        if draft.operator.take().is_some() {
            self.notes.doubt(self.read_to);
        }
        draft.is_closed = false;
        if !draft.statement.is_empty() {
            draft.statement.join = join;
            draft.block.push(take(&mut draft.statement));
        }
    }

    pub(super) fn end_block(&mut self, draft: &mut Draft<'t>) {
        self.end_statement(draft, Join::End);
        if draft.here.take().is_some() {
            self.notes.doubt(self.read_to);
        }
        if !draft.block.is_empty() {
            draft.blocks.push(take(&mut draft.block));
        }
    }
}
