//! One level of a text, and how far a mask may reach in it. What is in quotes is the next level.

use std::{collections::HashSet, ops::Range};

use super::{
    commands,
    lexer::{Kind, Lexed, Quotation, lex},
    names::{Names, Secrecy},
    values::{self, OPERATORS, Trust},
};

/// The syntax that a value stands in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syntax {
    /// `--flag value` and `NAME=value`: `$name` is a variable, and quotes join up into one word.
    Shell,
    /// `name: value` and `name = value`.
    Data,
    /// The same, where the name starts a line, so that the value may run to the line's end.
    Line,
}

pub struct Scan<'a> {
    pub text: &'a str,
    pub names: &'a Names,
    pub lexed: Lexed,
    /// The words of each command without their quotes, and where each starts.
    pub words: Vec<(Vec<&'a str>, Vec<usize>)>,
    /// Variables that the text runs as commands, or hands to one such as `rm`.
    pub executed: HashSet<&'a str>,
    pub found: Vec<Range<usize>>,
    /// For each command, whether a shell reads its words a second time.
    is_evaluated: Vec<bool>,
    /// For each command, where the words that cannot be secrets begin.
    plain_from: Vec<usize>,
    runs_shell_code: bool,
    last_quote: usize,
}

impl<'a> Scan<'a> {
    /// `is_doubtful` says that the level above could not tell for sure where this one ends.
    pub fn new(text: &'a str, names: &'a Names, is_doubtful: bool) -> Self {
        let mut lexed = lex(text);
        if is_doubtful {
            lexed.doubtful_from = 0;
        }
        // Brackets and commas go too, so that a list in source code reads as a command.
        let unquoted = |word: &Range<usize>| {
            let rest = text[word.clone()].trim_start_matches(['[', '"', '\'']);
            let start = word.end - rest.len();
            (rest.trim_end_matches([']', ',', '"', '\'']), start)
        };
        let words: Vec<(Vec<_>, Vec<_>)> = (lexed.commands.iter())
            .map(|command| command.words.iter().map(unquoted).unzip())
            .collect();

        let mut is_evaluated = vec![false; words.len()];
        let mut executed = HashSet::new();
        for (index, (words, _)) in words.iter().enumerate().rev() {
            let source = lexed.commands[index].piped_from;
            is_evaluated[index] |= commands::evaluates(words, source.is_some());
            if let Some(source) = source {
                is_evaluated[source] |= is_evaluated[index];
            }
            let code = words
                .windows(2)
                .filter(|it| it[0] == "eval" || it[0] == "-c");
            let program = commands::program_index(words).map(|index| &words[index]);
            let targets = &words[commands::without_secrets_from(words).unwrap_or(words.len())..];
            let code = code.map(|pair| &pair[1]).chain(program).chain(targets);
            let variables = code.filter_map(|word| word.strip_prefix('$'));
            executed.extend(variables.map(|name| name.trim_matches(['{', '}'])));
        }
        let plain_from = words.iter().map(|(words, starts)| {
            commands::without_secrets_from(words).map_or(usize::MAX, |index| starts[index])
        });
        Self {
            text,
            names,
            plain_from: plain_from.collect(),
            runs_shell_code: is_evaluated.contains(&true)
                || words.iter().any(|(words, _)| commands::has_shell(words)),
            last_quote: text.rfind(['\'', '"']).unwrap_or(0),
            lexed,
            words,
            executed,
            is_evaluated,
            found: Vec::new(),
        }
    }

    /// Whether `at` is among the arguments of a command such as `rm`.
    pub fn is_plain_argument(&self, at: usize) -> bool {
        (self.lexed.command_at(at)).is_some_and(|command| at >= self.plain_from[command])
    }

    pub fn trust(&self, at: usize) -> Trust {
        let command = self.lexed.command_at(at);
        if command.is_some_and(|it| self.is_evaluated[it]) || at > self.lexed.doubtful_from {
            Trust::None
        } else if self.runs_shell_code {
            Trust::Blanks
        } else {
            Trust::Full
        }
    }

    /// Hides the value that starts at `at`, with or without a quote, if it is a secret. Gives the
    /// place up to which it has been read.
    pub fn value(&mut self, at: usize, secrecy: Secrecy, syntax: Syntax) -> usize {
        // Text can be run, so even a name from the config hides no path in it.
        let (mut at, mut secrecy) = (at, secrecy.min(Secrecy::Certain));
        loop {
            let (end, is_whole) = self.piece(at, secrecy, syntax);
            let joins = |c: char| c.is_alphanumeric() || "'\"\\".contains(c);
            if !is_whole || syntax != Syntax::Shell || !self.text[end..].starts_with(joins) {
                return end;
            }
            (at, secrecy) = (end, Secrecy::Certain);
        }
    }

    /// Gives the end of the piece, and whether it was hidden up to there.
    fn piece(&mut self, at: usize, secrecy: Secrecy, syntax: Syntax) -> (usize, bool) {
        let rest = &self.text[at..];
        if let Some(quotation) = self.lexed.quotation_at(at).cloned() {
            return match quotation.kind {
                Kind::Aside => self.bare(at, secrecy, Syntax::Data),
                _ => self.quoted(at, &quotation, secrecy, syntax),
            };
        }
        // `$'…'` in a shell, `E'…'` and `N'…'` in SQL, and `b"…"` and the like in Python.
        let is_prefixed = matches!(
            rest.as_bytes(),
            [b'$' | b'E' | b'N' | b'b' | b'r' | b'f', b'\'' | b'"', ..]
        );
        let at = at + usize::from(is_prefixed);
        let Some(quote) = self.text[at..]
            .chars()
            .next()
            .filter(|c| "'\"".contains(*c))
        else {
            return self.bare(at, secrecy, syntax);
        };
        if let Some(quotation) = self.lexed.quotation_at(at + 1).cloned() {
            return self.quoted(at + 1, &quotation, secrecy, syntax);
        }
        // To a shell this quote closes a quotation, but a stray one may have misled it.
        let is_closing = at > 0 && self.lexed.quotation_at(at - 1).is_some();
        let rest = &self.text[at + 1..];
        let word = &rest[..self.bare_length(at + 1, false)];
        match !is_closing || (rest[word.len()..].starts_with(quote) && !word.starts_with('+')) {
            true => (self.bare(at + 1, secrecy, Syntax::Data).0, false),
            false => (at, false),
        }
    }

    fn quoted(
        &mut self,
        at: usize,
        quotation: &Quotation,
        secrecy: Secrecy,
        syntax: Syntax,
    ) -> (usize, bool) {
        let Range { start, end } = quotation.inside;
        let at = at + values::scheme_length(&self.text[at..end]);
        let after = self.text.get(end + 1..).unwrap_or_default();
        let mut trust = self.trust(start - 1);
        // If this were the gap between two quotations, the second would have to end somewhere.
        let stands_alone = end == self.last_quote
            || (syntax == Syntax::Line
                && after.trim_start_matches([',', ';', '\r']).starts_with('\n'));
        let command = self.lexed.command_at(start);
        if stands_alone && !command.is_some_and(|it| self.is_evaluated[it]) {
            trust = trust.max(Trust::Blanks);
        }
        let expands = quotation.kind == Kind::Double && syntax == Syntax::Shell;
        let value = &self.text[at..end];
        let covered = &value[..values::coverable(value, trust, expands)];
        let is_hidden = values::is_secret(value, secrecy) && self.hide(at, covered, secrecy);
        let is_closed = self.text[end..].starts_with(['\'', '"']);
        let is_whole = is_hidden && is_closed && covered.len() == value.len();
        (end + usize::from(is_closed), is_whole)
    }

    fn bare(&mut self, at: usize, secrecy: Secrecy, syntax: Syntax) -> (usize, bool) {
        let trust = self.trust(at);
        let scheme = match syntax {
            Syntax::Shell => 0,
            _ => values::scheme_length(&self.text[at..]),
        };
        let at = at + scheme;
        let (rest, mut length) = (&self.text[at..], self.bare_length(at, trust == Trust::Full));
        let word = rest[..length].trim_end_matches([',', '}', ']', '\\']);
        let is_call = rest[length..].starts_with('(') || word.contains("['") || word.ends_with('[');
        if is_call || values::is_keyword(word) || word.starts_with(['{', '[']) {
            return (at + length, false);
        }
        let covered = if syntax == Syntax::Line && secrecy >= Secrecy::Certain && scheme == 0 {
            let stops = |c: char| OPERATORS.contains(&c) || "\n\"'".contains(c);
            length = rest.find(stops).unwrap_or(rest.len());
            length = rest[..length].find(". ").unwrap_or(length);
            let line = rest[..length].trim_end().trim_end_matches(',');
            let trust = match self.lexed.command_at(at) {
                Some(command) if self.is_evaluated[command] => Trust::None,
                _ => Trust::Blanks,
            };
            &line[..values::coverable(line, trust, false)]
        } else {
            // An operator or a blank is left in the word only where a backslash stands before it.
            &word[..values::coverable(word, Trust::Full, syntax == Syntax::Shell)]
        };
        let is_hidden = values::is_secret(word, secrecy) && self.hide(at, covered, secrecy);
        (at + length, is_hidden && covered.len() == length)
    }

    /// How long the unquoted word at `at` is.
    pub fn bare_length(&self, at: usize, takes_escapes: bool) -> usize {
        let rest = &self.text[at..];
        let mut is_escaped = false;
        let end = rest.char_indices().find(|&(index, c)| {
            let was_escaped = is_escaped;
            is_escaped = takes_escapes && c == '\\' && !was_escaped;
            match c {
                '\n' | '\r' | '`' => true,
                _ if was_escaped => false,
                ',' => starts_another_pair(&rest[index + 1..]),
                // A shell makes several words of `a{b,c}`.
                '{' => (rest[index..].chars().take(64).take_while(|c| *c != ' ')).any(|c| c == ','),
                _ => OPERATORS.contains(&c) || " \t'\"".contains(c),
            }
        });
        end.map_or(rest.len(), |(index, _)| index)
    }

    fn hide(&mut self, at: usize, value: &str, secrecy: Secrecy) -> bool {
        let opens_substitution = self.text[at + value.len()..].starts_with('(');
        let value = (value.strip_suffix('$').filter(|_| opens_substitution)).unwrap_or(value);
        let is_secret = value.contains(char::is_alphanumeric) && values::is_secret(value, secrecy);
        self.found.extend(is_secret.then_some(at..at + value.len()));
        is_secret
    }
}

fn starts_another_pair(rest: &str) -> bool {
    let after_name =
        rest.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "_.-".contains(c));
    after_name.len() < rest.len() && after_name.starts_with('=')
}
