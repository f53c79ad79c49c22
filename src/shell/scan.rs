//! Reads one word: its quotes, escapes and expansions.

use std::ops::Range;

use super::{
    Quotation, Quote,
    syntax::{Block, Kind, Notes, Part, Written},
};

pub const OPERATORS: &[u8] = b";&|<>()\n";

/// Whoever knows the structure around a word.
pub trait Source<'t> {
    fn text(&self) -> &'t str;
    fn notes(&mut self) -> &mut Notes;
    /// Whether the single quote at `at` belongs to an English word.
    fn is_apostrophe(&self, _at: usize) -> bool {
        false
    }
    /// The commands of the substitution that starts at `at`, and where it ends.
    fn substitution(&mut self, at: usize) -> Option<(Block, usize)>;
}

struct Scanner<'s, 't, S> {
    source: &'s mut S,
    /// Cut off where the word must end.
    text: &'t str,
    at: usize,
    parts: Vec<Part>,
}

/// The word that starts at `within.start`. It is empty if a blank or an operator is there.
pub fn word<'t>(source: &mut impl Source<'t>, within: Range<usize>) -> Written {
    let mut scanner = Scanner::new(source, &within);
    scanner.unquoted();
    scanner.finish(within.start)
}

pub fn here_document<'t>(
    source: &mut impl Source<'t>,
    body: Range<usize>,
    expands: bool,
) -> Written {
    let mut scanner = Scanner::new(source, &body);
    if expands {
        scanner.expanding(Quote::HereDocument);
    } else {
        scanner.note(Quote::HereDocument, body.clone());
        scanner.take(body.len(), true, Kind::Literal);
    }
    scanner.finish(body.start)
}

/// The word that ends a here-document, and whether the body is expanded.
pub fn terminator(written: &str) -> Option<(&str, bool)> {
    let quoted = |quote| written.strip_prefix(quote)?.strip_suffix(quote);
    let bare = (quoted('\'').or(quoted('"'))).or(written.strip_prefix('\\'));
    let name = bare.unwrap_or(written);
    let is_simple = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
    (!name.is_empty() && name.chars().all(is_simple)).then_some((name, bare.is_none()))
}

pub fn name_length(text: &str) -> usize {
    let is_in_name = |c: &u8| c.is_ascii_alphanumeric() || *c == b'_';
    match text.starts_with(|c: char| c.is_ascii_digit()) {
        true => 0,
        false => text.bytes().take_while(is_in_name).count(),
    }
}

impl<'s, 't, S: Source<'t>> Scanner<'s, 't, S> {
    fn new(source: &'s mut S, within: &Range<usize>) -> Self {
        Self {
            text: source.text().get(..within.end).unwrap_or_default(),
            source,
            at: within.start,
            parts: Vec::new(),
        }
    }

    fn finish(self, start: usize) -> Written {
        Written {
            range: start..self.at,
            parts: self.parts,
        }
    }

    fn rest(&self) -> &'t str {
        self.text.get(self.at..).unwrap_or_default()
    }

    fn doubt(&mut self) {
        self.source.notes().doubt(self.at);
    }

    fn note(&mut self, kind: Quote, inside: Range<usize>) {
        (self.source.notes().quotations).push(Quotation { kind, inside });
    }

    fn take(&mut self, length: usize, is_quoted: bool, kind: Kind) {
        let range = self.at..self.at + length;
        self.at = range.end;
        match (self.parts.last_mut(), &kind) {
            (Some(last), Kind::Literal)
                if matches!(last.kind, Kind::Literal)
                    && (last.range.end, last.is_quoted) == (range.start, is_quoted) =>
            {
                last.range.end = range.end;
            }
            _ => self.parts.push(Part {
                range,
                is_quoted,
                kind,
            }),
        }
    }

    fn unquoted(&mut self) {
        while let Some(c) = self.rest().chars().next() {
            match c {
                '\'' => self.single(),
                '"' => {
                    self.at += 1;
                    self.expanding(Quote::Double);
                }
                '\\' => self.escape(),
                '$' if self.rest().starts_with("$'") => self.with_escapes(),
                '$' | '`' => self.expansion(false),
                '<' | '>' if self.rest()[1..].starts_with('(') => self.substitution(true),
                ' ' | '\t' => return,
                _ if u8::try_from(c).is_ok_and(|c| OPERATORS.contains(&c)) => return,
                _ => self.take(c.len_utf8(), false, Kind::Literal),
            }
        }
    }

    fn escape(&mut self) {
        self.at += 1;
        match self.rest().chars().next() {
            Some('\n') => self.at += 1,
            Some(c) => self.take(c.len_utf8(), true, Kind::Literal),
            None => self.doubt(),
        }
    }

    fn single(&mut self) {
        let is_quote = !self.source.is_apostrophe(self.at);
        let Some(length) = is_quote.then(|| self.rest()[1..].find('\'')).flatten() else {
            self.doubt();
            return self.take(1, true, Kind::Literal);
        };
        self.at += 1;
        self.note(Quote::Single, self.at..self.at + length);
        self.take(length, true, Kind::Literal);
        self.at += 1;
    }

    /// `$'…'`. A shell without that form ends it at the first quote, escaped or not.
    fn with_escapes(&mut self) {
        let Some(length) = self.rest()[2..].find('\'') else {
            self.doubt();
            return self.take(2, true, Kind::Literal);
        };
        self.at += 2;
        let end = self.at + length;
        self.note(Quote::Single, self.at..end);
        self.take(0, true, Kind::Literal);
        while self.at < end {
            match self.rest().as_bytes() {
                [b'\\', b'n', ..] => self.take(2, true, Kind::Escape('\n')),
                [b'\\', b't', ..] => self.take(2, true, Kind::Escape('\t')),
                [b'\\', b'r', ..] => self.take(2, true, Kind::Escape('\r')),
                [b'\\', ..] => {
                    if self.text[..end].ends_with('\\') {
                        self.doubt();
                    }
                    self.take(end - self.at, true, Kind::Unknown);
                }
                _ => self.take(self.rest().ceil_char_boundary(1), true, Kind::Literal),
            }
        }
        self.at += 1;
    }

    /// The inside of double quotes, or the body of a here-document.
    fn expanding(&mut self, kind: Quote) {
        let (mut start, is_double) = (self.at, kind == Quote::Double);
        self.take(0, true, Kind::Literal);
        loop {
            match self.rest().as_bytes() {
                [] if is_double => break self.source.notes().doubt(start.saturating_sub(1)),
                [] => break,
                [b'"', ..] if is_double => {
                    self.note(kind, start..self.at);
                    self.at += 1;
                    return;
                }
                [b'\\', b'"', ..] if is_double => self.escape(),
                [b'\\', b'$' | b'`' | b'\\' | b'\n', ..] => self.escape(),
                [b'$', b'(', ..] | [b'`', ..] => {
                    self.note(kind, start..self.at);
                    self.expansion(true);
                    start = self.at;
                }
                [b'$', ..] => self.expansion(true),
                _ => self.take(self.rest().ceil_char_boundary(1), true, Kind::Literal),
            }
        }
        self.note(kind, start..self.at);
    }

    fn substitution(&mut self, is_quoted: bool) {
        let found = self.source.substitution(self.at);
        match found.filter(|(_, end)| (self.at + 1..=self.text.len()).contains(end)) {
            Some((block, end)) => self.take(end - self.at, is_quoted, Kind::Substitution(block)),
            None => self.give_up(is_quoted),
        }
    }

    fn give_up(&mut self, is_quoted: bool) {
        self.doubt();
        self.take(1, is_quoted, Kind::Unknown);
    }

    fn expansion(&mut self, is_quoted: bool) {
        let (at, after) = (self.at, &self.rest()[1..]);
        let name = name_length(after);
        match self.rest().as_bytes() {
            [b'$', b'(', b'(', ..] => self.arithmetic(is_quoted),
            [b'$', b'(', ..] | [b'`', ..] => self.substitution(is_quoted),
            [b'$', b'{', ..] => self.braced(is_quoted),
            // A line continuation can join the parts of any expansion.
            _ if after[name..].starts_with("\\\n") => self.give_up(is_quoted),
            // zsh evaluates a subscript here.
            _ if after[name..].starts_with('[') => self.give_up(is_quoted),
            _ if name > 0 => self.take(1 + name, is_quoted, Kind::Variable(at + 1..at + 1 + name)),
            [
                b'$',
                b'0'..=b'9' | b'?' | b'$' | b'!' | b'#' | b'-' | b'*',
                ..,
            ] => {
                self.take(2, is_quoted, Kind::Unknown);
            }
            [b'$', b'@', ..] => self.take(2, false, Kind::Unknown),
            [b'$', b'"' | b'=' | b'~' | b'^' | b'+', ..] if !is_quoted => self.give_up(false),
            _ => self.take(1, true, Kind::Literal),
        }
    }

    /// Only sums of numbers are understood: bash runs what it finds in a variable's subscript.
    fn arithmetic(&mut self, is_quoted: bool) {
        let is_in_sum = |c: &u8| c.is_ascii_digit() || b" +-*/%".contains(c);
        let length = 3 + self.rest().bytes().skip(3).take_while(is_in_sum).count();
        match self.rest()[length..].starts_with("))") {
            true => self.take(length + 2, is_quoted, Kind::Unknown),
            false => self.give_up(is_quoted),
        }
    }

    /// Only the forms that neither run nor assign anything are understood.
    fn braced(&mut self, is_quoted: bool) {
        let is_simple = |c: &u8| !b"{}$`'\"\\()<>;&|\n".contains(c);
        let length = self.rest().bytes().skip(2).take_while(is_simple).count();
        let (inside, after) = self.rest()[2..].split_at(length);
        let counted = usize::from(inside.starts_with('#'));
        let (name, operator) = inside[counted..].split_at(name_length(&inside[counted..]));
        let range = self.at + 2 + counted..self.at + 2 + counted + name.len();
        let is_harmless = ["", "[0]", "[1]"].contains(&operator)
            || [":-", ":+", "-", "+", "%", "#", "/", "^", ","]
                .iter()
                .any(|start| operator.starts_with(start));
        match after.starts_with('}') && !name.is_empty() && is_harmless {
            true if name == inside => self.take(length + 3, is_quoted, Kind::Variable(range)),
            true => self.take(length + 3, is_quoted, Kind::Derived(range)),
            false => self.give_up(is_quoted),
        }
    }
}
