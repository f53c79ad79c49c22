//! Splits text that does not parse, such as SQL or prose, at white space, quotes and operators.

use std::{mem::take, ops::Range};

use super::{
    Quotation, Quote, Stream,
    scan::{self, Source},
    syntax::{self, Block, DEEPEST, Join, Kind, Notes, Statement},
};

/// Any text as it is written, with nothing expanded or unwrapped.
#[derive(Debug, Default)]
pub struct Split {
    pub commands: Vec<SplitCommand>,
    /// In the order of the text. They do not overlap.
    pub quotations: Vec<Quotation>,
    /// From here on, a shell may see other quotations.
    pub doubtful_from: Option<usize>,
}

#[derive(Debug, Default)]
pub struct SplitCommand {
    /// With their quotes.
    pub words: Vec<Range<usize>>,
    pub redirections: Vec<(Stream, Range<usize>)>,
    /// The index of the command whose output this one reads.
    pub piped_from: Option<usize>,
}

/// For text that may not be shell at all. It is far quicker than [`read`](super::read), and does
/// not know a keyword from a program.
pub fn split(text: &str) -> Split {
    let (block, mut notes) = Splitter::read(text, false);
    (notes.quotations).sort_by_key(|it| (it.inside.start, it.inside.end));
    let mut commands = Vec::new();
    flatten(&block, &mut commands);
    Split {
        commands,
        quotations: notes.quotations,
        doubtful_from: notes.doubtful_from,
    }
}

fn flatten(block: &Block, commands: &mut Vec<SplitCommand>) {
    let mut piped_from = None;
    for statement in block {
        let (words, redirections) = (&statement.words, &statement.redirections);
        let written = words.iter().chain(redirections.iter().map(|it| &it.1));
        for part in written.flat_map(|word| &word.parts) {
            if let Kind::Substitution(inner) = &part.kind {
                flatten(inner, commands);
            }
        }
        commands.push(SplitCommand {
            words: words.iter().map(|word| word.range.clone()).collect(),
            redirections: (redirections.iter().map(|it| (it.0, it.1.range.clone()))).collect(),
            piped_from,
        });
        piped_from = (statement.join == Join::Pipe).then(|| commands.len() - 1);
    }
}

pub fn parse(text: &str) -> (Block, Notes) {
    let (block, mut notes) = Splitter::read(text, true);
    notes.doubt(0);
    (block, notes)
}

struct Splitter<'t> {
    text: &'t str,
    notes: Notes,
    depth: usize,
    /// Whether substitutions in a here-document are read.
    expands: bool,
    /// Set once a search has run to the end of the text in vain, so that none is repeated.
    lacks_terminator: bool,
}

impl<'t> Source<'t> for Splitter<'t> {
    fn text(&self) -> &'t str {
        self.text
    }

    fn notes(&mut self) -> &mut Notes {
        &mut self.notes
    }

    /// As in "don't" and "the user's".
    fn is_apostrophe(&self, at: usize) -> bool {
        let after = &self.text.as_bytes()[at + 1..];
        let letters = (after.iter().take(3)).take_while(|it| it.is_ascii_alphabetic());
        let (ending, rest) = after.split_at(letters.count());
        self.text[..at].ends_with(char::is_alphabetic)
            && matches!(ending, b"t" | b"s" | b"d" | b"m" | b"re" | b"ve" | b"ll")
            && matches!(rest, [] | [b' ' | b'\n' | b',' | b'.', ..])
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

impl<'t> Splitter<'t> {
    fn read(text: &'t str, expands: bool) -> (Block, Notes) {
        let mut splitter = Self {
            text,
            notes: Notes::default(),
            depth: 0,
            expands,
            lacks_terminator: false,
        };
        let (block, _) = splitter.block(0);
        (block, splitter.notes)
    }

    /// Reads to the end of the text, or in a substitution to its closing bracket.
    fn block(&mut self, mut at: usize) -> (Block, usize) {
        let (mut block, mut statement) = (Block::new(), Statement::default());
        let (mut stream, mut open) = (None, 0_usize);
        // The statements of this line that have a here-document, and what follows their `<<`.
        let mut documents = Vec::new();
        while let Some(&c) = self.text.as_bytes().get(at) {
            let rest = &self.text[at..];
            if c == b'#' {
                let inside = at + 1..at + rest.find('\n').unwrap_or(rest.len());
                at = inside.end;
                let kind = Quote::Comment;
                self.notes.quotations.push(Quotation { kind, inside });
                continue;
            }
            let word = scan::word(self, at..self.text.len());
            if !word.range.is_empty() {
                let (before, written) = (&self.text[..at], &self.text[word.range.clone()]);
                // The `)` of one of its patterns would be taken for the end of the substitution.
                if written == "case" && self.depth > 0 {
                    self.notes.doubt(at);
                }
                at = word.range.end;
                match stream.take() {
                    _ if word.parts.is_empty() => {}
                    Some(Stream::Text) if !before.trim_end().ends_with("<<<") => {
                        documents.push((block.len(), written, before.trim_end().ends_with('-')));
                    }
                    Some(stream) => statement.redirections.push((stream, word)),
                    None => statement.words.push(word),
                }
                continue;
            }
            at += 1;
            match c {
                b' ' | b'\t' => continue,
                b'<' if rest.starts_with("<<") => {
                    at += 1 + usize::from(rest[2..].starts_with(['<', '-']));
                    stream = Some(Stream::Text);
                    continue;
                }
                b'<' | b'>' => {
                    stream = Some(if c == b'<' {
                        Stream::Read
                    } else {
                        Stream::Write
                    });
                    continue;
                }
                b'&' if stream.is_some() => continue,
                b'|' if !rest.starts_with("||") => statement.join = Join::Pipe,
                b'(' => open += 1,
                b')' if open == 0 && self.depth > 0 => break,
                b')' => open = open.saturating_sub(1),
                _ => {}
            }
            stream = None;
            block.extend(Some(take(&mut statement)).filter(|it| !it.is_empty()));
            if c == b'\n' {
                for (index, written, strips_tabs) in take(&mut documents) {
                    let Some((body, end)) = self.here_document(at, written, strips_tabs) else {
                        self.notes.doubt(at);
                        break;
                    };
                    if let Some(statement) = block.get_mut(index) {
                        statement.redirections.push((Stream::Text, body));
                    }
                    at = self.text.len().min(end + 1);
                }
            }
        }
        block.extend(Some(statement).filter(|it| !it.is_empty()));
        (block, at)
    }

    /// The body that starts at `at`, and the end of the line that ends it.
    fn here_document(
        &mut self,
        at: usize,
        written: &str,
        strips_tabs: bool,
    ) -> Option<(syntax::Written, usize)> {
        let (name, expands) = scan::terminator(written).filter(|_| !self.lacks_terminator)?;
        let ends = syntax::here_document(self.text, at, name, strips_tabs);
        self.lacks_terminator = ends.is_none();
        let (body_end, end) = ends?;
        // A substitution that is never closed would read on past the body, once for each body.
        let text = self.text;
        self.text = &text[..body_end];
        let body = scan::here_document(self, at..body_end, expands && self.expands);
        self.text = text;
        Some((body, end))
    }
}
