//! How far a mask reaches over a value that has no quotes around it.

use std::ops::Range;

use super::{
    names::{Secrecy, is_keyword},
    random::looks_generated,
    runnable::{
        OPERATORS, before_command, could_run, is_variable, password_length, reads_as_command,
    },
    scan::{Scan, Syntax},
    values::{self, Trust},
    work,
};

impl Scan<'_> {
    /// Gives the end of the value, and whether it was hidden up to there.
    pub fn bare(&mut self, at: usize, secrecy: Secrecy, syntax: Syntax) -> (usize, bool) {
        let (text, trust) = (self.text, self.trust(at));
        let scheme = match syntax.is_shell() {
            true => 0,
            false => values::scheme_length(&text[at..]),
        };
        let at = at + scheme;
        if let Some(inside) = marked_up(&text[at..]).filter(|_| !syntax.is_shell()) {
            let value = &text[at + inside.start..at + inside.end];
            // To a shell, what is in backticks is a command.
            if !self.is_run(at) || looks_generated(value) {
                self.hide(at + inside.start, value, secrecy);
            }
            return (at + inside.end, false);
        }
        let (rest, mut length) = (&text[at..], self.bare_length(at, trust == Trust::Full));
        if let Some(whole) = with_operators(rest, length, syntax, scheme > 0, self.is_run(at))
            && self.hide(at, whole, secrecy)
        {
            return (at + whole.len(), false);
        }
        let mut word = rest[..length].trim_end_matches([',', '}', ']', '\\']);
        if syntax == Syntax::Prose || scheme > 0 {
            word = word.trim_end_matches(['.', ',']);
        }
        let is_call = rest[length..].starts_with('(')
            || word.contains("['")
            || word.contains("](")
            || word.ends_with('[');
        if is_call || is_keyword(word) || word.starts_with(['{', '[']) {
            return (at + length, false);
        }
        let covered = if syntax == Syntax::Line && secrecy >= Secrecy::Certain && scheme == 0 {
            let stops = |c: char| OPERATORS.contains(&c) || "\n\"'".contains(c);
            length = rest.find(stops).unwrap_or(rest.len());
            work::count(length);
            let line = rest[..length].split(". ").next().unwrap_or_default();
            let line = line.split(", ").next().unwrap_or_default();
            let line = line.trim_end().trim_end_matches([',', ']', '}']);
            length = line.len();
            let trust = match self.reading.command_at(at) {
                Some(command) if self.is_evaluated[command] => Trust::None,
                _ => Trust::Blanks,
            };
            &line[..values::coverable(line, trust, false)]
        } else {
            // An operator or a blank is left in the word only where a backslash stands before it.
            let before = work::last(&text[..at], 64)
                .rsplit(char::is_whitespace)
                .next();
            let is_assigned = before.is_some_and(|it| it.ends_with('=') && !it.starts_with('-'));
            let expands = syntax.is_shell() && (!is_assigned || self.has_variable(at, word));
            &word[..values::coverable(word, Trust::Full, expands)]
        };
        let is_hidden = values::is_secret(word, secrecy) && self.hide(at, covered, secrecy);
        (at + length, is_hidden && covered.len() == length)
    }

    /// Whether a `$` in a value that a shell does not split into words must stay in sight. In
    /// `k9$vL` it is more likely a part of the password than a variable.
    pub fn has_variable(&self, at: usize, value: &str) -> bool {
        let mut dollars = work::first(value, 256).match_indices('$');
        self.is_read_twice
            || self.trust(at) != Trust::Full
            || dollars.any(|(index, _)| index == 0 || is_variable(&value[index..]))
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
        let length = end.map_or(rest.len(), |(index, _)| index);
        work::count(length);
        length
    }
}

/// What sets a word apart in Markdown, in HTML and in print.
pub const MARKS: [(&str, &str); 8] = [
    ("`", "`"),
    ("**", "**"),
    ("“", "”"),
    ("‘", "’"),
    ("<b>", "</"),
    ("<strong>", "</"),
    ("<code>", "</"),
    ("<em>", "</"),
];

/// Where the word is between such marks.
fn marked_up(rest: &str) -> Option<Range<usize>> {
    let (opening, closing) = MARKS.into_iter().find(|(it, _)| rest.starts_with(it))?;
    let (word, _) = work::first(&rest[opening.len()..], 1024).split_once(closing)?;
    let is_word = !word.contains(char::is_whitespace)
        && !word.contains("://")
        && password_length(word, true) == word.len();
    (is_word && !reads_as_command(word)).then_some(opening.len()..opening.len() + word.len())
}

/// A password that goes on past an operator or a `$`, where a shell's word of `length` bytes ends.
fn with_operators(
    rest: &str,
    length: usize,
    syntax: Syntax,
    has_scheme: bool,
    is_run: bool,
) -> Option<&str> {
    let near = work::first(rest, 256);
    let end = near.find(|c: char| c.is_whitespace() || "'\"`".contains(c));
    let (mut word, after) = near.split_at(end.unwrap_or(near.len()));
    let after = after.trim_start_matches([' ', '\t']);
    let ends_line =
        after.is_empty() && near.len() == rest.len() || after.starts_with(['\r', '\n', '#']);
    let (head, tail) = word.split_at_checked(length)?;
    if syntax == Syntax::Prose {
        word = word.trim_end_matches(['.', ',']);
    }
    // Laravel's tokens are a number, a bar and the secret.
    if let Some(secret) = word.strip_prefix(head).and_then(|it| it.strip_prefix('|'))
        && has_scheme
        && head.bytes().all(|byte| byte.is_ascii_digit())
        && secret
            .chars()
            .all(|c| c.is_alphanumeric() || "-_".contains(c))
        && before_command(word) == word.len()
        && (ends_line || !could_run(secret) || looks_generated(secret))
    {
        return Some(word);
    }
    let is_name = head
        .chars()
        .all(|c| c.is_alphanumeric() || "_.:!$&*".contains(c));
    let is_closed = word.ends_with([')', '(', ',', ';', '?', '{', '['])
        || word.contains(").")
        || word.contains(")[");
    let is_call =
        is_name && tail.starts_with('(') && (is_closed || (!ends_line && syntax != Syntax::Prose));
    let is_last = ends_line
        || (!is_run && !after.starts_with('-') && (syntax == Syntax::Prose || has_scheme));
    // A shell refuses a bracket in the middle of a word, so then nothing of the line runs.
    let is_refused =
        tail.starts_with('(') && !head.ends_with(['$', '=', '!', '@', '*', '+', '?', ']']);
    let word = &word[..password_length(word, syntax != Syntax::Variable)];
    let has_more = word.len() > length || (syntax == Syntax::Variable && word.contains('$'));
    let is_value = !head.is_empty()
        && !word.starts_with(['$', '{', '['])
        && !is_keyword(head)
        && !word.ends_with('\\');
    (has_more && is_value && !is_call && (is_last || is_refused)).then_some(word)
}

fn starts_another_pair(rest: &str) -> bool {
    let after_name =
        rest.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "_.-".contains(c));
    after_name.len() < rest.len() && after_name.starts_with('=')
}
