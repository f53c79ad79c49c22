//! Splits text into commands, words and quotations as a shell would, in one pass.
//!
//! The text may be SQL, YAML or prose just as well, so nothing here fails, which is why a shell's
//! own parser would not serve. From the first place that another language could quote differently,
//! the result is marked as doubtful, and masks there are kept short.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

static STARTS_AS_SQL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^[\s(;]*(?:--|/\*|(?i-u:select|insert|update|delete|with|alter|create|drop|grant|begin|set|do|merge|call|truncate|use|explain)\s+[^-\s])",
    )
});

/// Comments and escapes that hide a quote from a database, and not from a shell.
static SQL_QUOTING: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?:--|#|\[)[^\n]*['"]|/\*|\\"|\$[A-Za-z_]*\$"#));

/// The same for other languages, and the shell's own rarer forms.
static OTHER_QUOTING: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"(?:^|[ \t\n;])(?://[^\n]*|/\*[^*]*)['"]|\\'|'''|"""|\$\{[^}]*['"]"#)
});

static HERE_DOCUMENT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^<<-?[ \t]*['"\\]?([A-Za-z_][A-Za-z0-9_]*)['"]?(?:\s|$)"#));

/// The ways to write a single quote inside single quotes.
pub const QUOTED_QUOTES: [&str; 3] = [r#"'"'"'"#, r"'\''", "''"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Single,
    Double,
    /// A comment, or the body of a here-document.
    Aside,
}

#[derive(Clone, Debug)]
pub struct Quotation {
    pub kind: Kind,
    /// Without the quotes. A `$(…)` in double quotes ends one quotation, and another follows it.
    pub inside: Range<usize>,
}

#[derive(Debug, Default)]
pub struct Command {
    /// With their quotes.
    pub words: Vec<Range<usize>>,
    /// The command whose output this one reads.
    pub piped_from: Option<usize>,
}

#[derive(Debug, Default)]
pub struct Lexed {
    pub commands: Vec<Command>,
    /// In the order of the text.
    pub quotations: Vec<Quotation>,
    /// Each word with the index of its command, in the order of the text.
    words: Vec<(Range<usize>, usize)>,
    pub doubtful_from: usize,
}

impl Lexed {
    /// The quotation that has the byte at `at` inside it.
    pub fn quotation_at(&self, at: usize) -> Option<&Quotation> {
        let index = self.quotations.partition_point(|it| it.inside.end <= at);
        self.quotations
            .get(index)
            .filter(|it| it.inside.start <= at)
    }

    /// The index of the command that has the byte at `at` in one of its words.
    pub fn command_at(&self, at: usize) -> Option<usize> {
        let index = self.words.partition_point(|(word, _)| word.end <= at);
        let (word, command) = self.words.get(index)?;
        (word.start <= at).then_some(*command)
    }
}

struct Lexer<'a> {
    text: &'a str,
    at: usize,
    lexed: Lexed,
    command: usize,
    word_start: Option<usize>,
    /// For each open bracket: the command around it, and whether it is in double quotes.
    brackets: Vec<(usize, bool)>,
    /// The word that will end a here-document, which starts on the next line.
    terminator: Option<&'a str>,
    /// Set once a search has run to the end of the text in vain, so that none is repeated.
    lacks_terminator: bool,
    lacks_closing_quote: [bool; 2],
}

pub fn lex(text: &str) -> Lexed {
    let sql = STARTS_AS_SQL.is_match(text).then(|| SQL_QUOTING.find(text));
    let doubts = sql.flatten().into_iter().chain(OTHER_QUOTING.find(text));
    let mut lexer = Lexer {
        text,
        at: 0,
        lexed: Lexed {
            commands: vec![Command::default()],
            doubtful_from: doubts.map(|it| it.start()).min().unwrap_or(usize::MAX),
            ..Lexed::default()
        },
        command: 0,
        word_start: None,
        brackets: Vec::new(),
        terminator: None,
        lacks_terminator: false,
        lacks_closing_quote: [false; 2],
    };
    while lexer.at < text.len() {
        lexer.step();
    }
    lexer.at = text.len();
    lexer.end_word();
    lexer.lexed
}

impl Lexer<'_> {
    fn rest(&self) -> &[u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    fn step(&mut self) {
        match self.rest() {
            [b'\\', b'\n', ..] => self.skip(2),
            [b' ' | b'\t' | b'\r', ..] => self.skip(1),
            [b'\n', ..] => {
                self.next_command(1, None);
                self.here_document();
            }
            [b'|', b'|', ..] => self.next_command(2, None),
            [b'|', ..] => self.next_command(1, Some(self.command)),
            [b';' | b'&' | b'`', ..] => self.next_command(1, None),
            [b'(', ..] => self.open_bracket(1, false),
            [b')', ..] => self.close_bracket(),
            [b'<' | b'>', ..] => self.redirection(),
            [b'#', ..] if self.word_start.is_none() => {
                let length = self.rest().iter().take_while(|it| **it != b'\n').count();
                self.add(Kind::Aside, self.at + 1..self.at + length);
                self.at += length;
            }
            [b'\'', ..] if self.is_apostrophe() => {
                self.doubt();
                self.take(1);
            }
            [b'\'', ..] => {
                self.take(1);
                self.quotation(Kind::Single);
            }
            [b'"', ..] => {
                self.take(1);
                self.quotation(Kind::Double);
            }
            [b'\\', _, ..] => self.take(2),
            _ => self.take(1),
        }
    }

    fn doubt(&mut self) {
        self.lexed.doubtful_from = self.lexed.doubtful_from.min(self.at);
    }

    fn take(&mut self, length: usize) {
        self.word_start.get_or_insert(self.at);
        self.at += length;
    }

    fn skip(&mut self, length: usize) {
        self.end_word();
        self.at += length;
    }

    fn end_word(&mut self) {
        let Some(start) = self.word_start.take() else {
            return;
        };
        // The `)` of one of its patterns would be taken for the end of the bracket.
        if !self.brackets.is_empty() && &self.text[start..self.at] == "case" {
            self.doubt();
        }
        self.lexed.words.push((start..self.at, self.command));
        self.lexed.commands[self.command].words.push(start..self.at);
    }

    fn next_command(&mut self, length: usize, piped_from: Option<usize>) {
        self.skip(length);
        self.command = self.lexed.commands.len();
        let words = Vec::new();
        self.lexed.commands.push(Command { words, piped_from });
    }

    fn open_bracket(&mut self, length: usize, is_quoted: bool) {
        self.end_word();
        self.brackets.push((self.command, is_quoted));
        self.next_command(length, None);
    }

    fn close_bracket(&mut self) {
        let Some((outer, is_quoted)) = self.brackets.pop() else {
            return self.next_command(1, None);
        };
        self.skip(1);
        self.command = outer;
        if is_quoted {
            self.take(0);
            self.quotation(Kind::Double);
        }
    }

    /// It is a word of its own, so that a file after it is not taken for a flag's value.
    fn redirection(&mut self) {
        self.end_word();
        if let Some(found) = HERE_DOCUMENT.captures(&self.text[self.at..]) {
            let terminator = found.get(1).map(|it| it.as_str());
            if std::mem::replace(&mut self.terminator, terminator).is_some() {
                self.doubt();
            }
        } else if matches!(self.rest(), [b'<', b'<', next, ..] if *next != b'<') {
            self.doubt();
        }
        let signs = self.rest().iter().take_while(|it| b"<>&".contains(it));
        self.take(signs.count());
        self.end_word();
    }

    fn here_document(&mut self) {
        let Some(terminator) = self.terminator.take().filter(|_| !self.lacks_terminator) else {
            return;
        };
        let mut end = self.at;
        for line in self.text[self.at..].split_inclusive('\n') {
            if line.trim() == terminator {
                self.add(Kind::Aside, self.at..end);
                self.at = end;
                return;
            }
            end += line.len();
        }
        self.lacks_terminator = true;
        self.doubt();
    }

    /// As in "don't" and "the user's".
    fn is_apostrophe(&self) -> bool {
        let after = &self.rest()[1..];
        let letters = after
            .iter()
            .take(3)
            .take_while(|it| it.is_ascii_alphabetic());
        let (ending, rest) = after.split_at(letters.count());
        self.text[..self.at].ends_with(char::is_alphabetic)
            && matches!(ending, b"t" | b"s" | b"d" | b"m" | b"re" | b"ve" | b"ll")
            && matches!(rest, [] | [b' ' | b'\n' | b',' | b'.', ..])
    }

    /// Reads on from just after an opening quote. One that is never closed is an ordinary sign.
    fn quotation(&mut self, kind: Kind) {
        let (start, is_double) = (self.at, kind == Kind::Double);
        while !self.lacks_closing_quote[usize::from(is_double)] {
            let rest = self.rest();
            let mut quoted_quotes = QUOTED_QUOTES.iter().filter(|_| !is_double);
            if let Some(quote) = quoted_quotes.find(|it| rest.starts_with(it.as_bytes())) {
                self.at += quote.len();
                continue;
            }
            match (rest, is_double) {
                ([], _) => self.lacks_closing_quote[usize::from(is_double)] = true,
                ([b'"', ..], true) | ([b'\'', ..], false) => {
                    self.add(kind, start..self.at);
                    self.at += 1;
                    return;
                }
                ([b'$', b'(', ..], true) => {
                    self.add(kind, start..self.at);
                    return self.open_bracket(2, true);
                }
                ([b'\\', _, ..], true) => self.at += 2,
                ([b'`', ..], true) => {
                    self.doubt();
                    self.at += 1;
                }
                _ => self.at += 1,
            }
        }
        self.at = start;
        self.doubt();
    }

    fn add(&mut self, kind: Kind, inside: Range<usize>) {
        if !inside.is_empty() {
            self.lexed.quotations.push(Quotation { kind, inside });
        }
    }
}

/// The text of a quotation as the program that gets it reads it, and where each of its bytes, and
/// its end, were in `inside`. `None` if it has no escapes.
pub fn unescape(inside: &str, kind: Kind) -> Option<(String, Vec<usize>)> {
    let escapes: &[(&str, char)] = match kind {
        Kind::Aside => &[],
        Kind::Single => &[
            (QUOTED_QUOTES[0], '\''),
            (QUOTED_QUOTES[1], '\''),
            (QUOTED_QUOTES[2], '\''),
            (r"\n", '\n'),
        ],
        Kind::Double => &[(r#"\""#, '"'), (r"\\", '\\'), (r"\$", '$'), (r"\n", '\n')],
    };
    if !escapes.iter().any(|(escape, _)| inside.contains(escape)) {
        return None;
    }
    let (mut text, mut places, mut at) = (String::new(), Vec::new(), 0);
    while let Some(next) = inside[at..].chars().next() {
        let escape = escapes.iter().find(|(it, _)| inside[at..].starts_with(it));
        let (length, meant) = escape.map_or((next.len_utf8(), next), |(it, c)| (it.len(), *c));
        text.push(meant);
        places.resize(text.len(), at);
        at += length;
    }
    places.push(at);
    Some((text, places))
}
