//! What follows the sign in `name = value`, `name: value` and their like.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    code::Assignment,
    names::{Secrecy, is_among, squeezed},
    random::looks_generated,
    runnable::{before_command, reads_as_command},
    scan::{Scan, Syntax},
    values, work,
};

/// What makes a string of a literal, as in `SecretStr("…")` or `[]byte("…")`.
static WRAPPER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"^(?:(?:new )?(?:\[\]byte|Some|str|(?:[a-z]+\.)?String|ptr\.To|Optional\.of|(?:Secret|Password)[A-Za-z]*)(?:::(?:new|from))?\(|\(\s*|@|r#+|""|'')+["']"#,
    )
});

/// What starts the next line in `password: |`.
static BLOCK_SCALAR: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?:[|>][-+]?|<<-?[A-Z]+|\x22{3}|\\)\r?\n[+-]?[ \t]*"));

/// An anchor or a type before a value in YAML.
static YAML_TAG: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(?:&[a-z_-]{1,40}|!![a-z]{1,9}) "));

static NEXT_COOKIE: LazyLock<Regex> = LazyLock::new(|| pattern(r"^;? ?[A-Za-z0-9_.-]+="));

impl Scan<'_> {
    /// Hides the value, and gives the place up to which it has been read.
    pub fn assigned(
        &mut self,
        pair: &Assignment<'_>,
        secrecy: Secrecy,
        is_sql: bool,
    ) -> Option<usize> {
        let Assignment {
            before,
            name,
            sign,
            is_tight,
            value,
        } = *pair;
        let (text, at) = (self.text, self.place(value));
        let has_gap = text[..at].ends_with([' ', '\t']);
        let starts_line = starts_line(before.strip_suffix(['"', '\'']).unwrap_or(before));
        if is_tight && has_gap && !value.starts_with(['"', '\'']) {
            // To a shell the variable is empty, and a command follows.
            let is_last = !work::first(value, 256)
                .lines()
                .next()?
                .trim_end()
                .contains(' ');
            return is_last
                .then(|| self.line_of_its_own(at, secrecy.min(Secrecy::Possible)))
                .flatten();
        }
        if sign == ":" && squeezed(name).ends_with("cookie") && NEXT_COOKIE.is_match(value) {
            return Some(self.cookies(at));
        }
        if let Some(lead) = BLOCK_SCALAR
            .find(value)
            .filter(|_| !is_tight || value.starts_with('\\'))
        {
            return self.block(
                at + lead.end(),
                secrecy,
                value.starts_with(['|', '>']) && starts_line,
            );
        }
        if let Some(tag) = YAML_TAG.find(value).filter(|_| {
            sign == ":" && starts_line && !value.starts_with("&mut") && !self.is_run(at)
        }) {
            return Some(self.value(at + tag.end(), secrecy, Syntax::Prose));
        }
        if value.starts_with(['\r', '\n']) {
            let below = value.trim_start();
            let below = self.place(below.strip_prefix("- ").unwrap_or(below));
            // After `NAME=` a shell or an env file has an empty value.
            let is_condition = sign == ":" && !starts_line && text[..below].ends_with([' ', '\t']);
            let secrecy = if is_tight || is_condition {
                secrecy.min(Secrecy::Possible)
            } else {
                secrecy
            };
            let is_pair = work::first(&text[below..], 80)
                .lines()
                .next()?
                .trim_end_matches('=')
                .contains(['=', '(']);
            return (!is_pair || !is_tight && !is_condition)
                .then(|| self.line_of_its_own(below, secrecy))
                .flatten();
        }
        if let Some(wrapper) = WRAPPER
            .find(work::first(value, 80))
            .filter(|_| !is_tight || before.ends_with(['(', ' ']))
        {
            return Some(self.value(at + wrapper.end() - 1, secrecy, Syntax::Data));
        }
        if sign == ":" && (value.starts_with("** ") || value.starts_with("* ")) {
            return self.sentence(before.len() + name.len(), secrecy);
        }
        let word = &value[..self.bare_length(at, false)];
        let is_bare = !value.starts_with(['"', '\''])
            && (word.len() > 2 || !value[word.len()..].starts_with(['"', '\'']));
        let syntax = match (is_tight, starts_line) {
            (true, true) if !name.contains(char::is_lowercase) => Syntax::Variable,
            (true, _) => Syntax::Shell,
            (false, true) if sign == ":" || !is_bare => Syntax::Line,
            (false, false) if sign == ":" && has_gap && is_bare => Syntax::Prose,
            _ => Syntax::Data,
        };
        if !is_bare {
            // A parser compares its tokens with words.
            let is_word = sign.len() > 1
                && sign.starts_with(['=', '!'])
                && sign != "=>"
                && secrecy < Secrecy::Certain;
            let secrecy = if is_word {
                secrecy.min(Secrecy::Possible)
            } else {
                secrecy
            };
            return Some(self.value(at, secrecy, syntax));
        }

        let end = at + word.len();
        let word = word.trim_end_matches(',');
        let is_column = is_sql && (!looks_generated(word) || word.contains(['_', '.']));
        let is_directory = name.ends_with("PWD") && !name.contains('_') && word.starts_with('/');
        let is_operand = matches!(
            sign,
            "==" | "===" | "!=" | "!==" | "||" | "??" | "<-" | "=>"
        );
        if is_column
            || is_directory
            || is_operand
            || is_in_authority(before)
            || pair.passes_variable(self.names)
        {
            return Some(end);
        }
        // Without a blank it may be `image:tag`, and with more words it may be a sentence.
        let line = work::first(&text[end..], 120)
            .lines()
            .next()
            .unwrap_or_default();
        let goes_on =
            line.trim_start().starts_with(char::is_alphabetic) && values::scheme_length(value) == 0;
        let describes = || {
            line.split([' ', '.', ','])
                .any(|it| is_among(it, "the to of for password key"))
        };
        let secrecy = match sign {
            ":" if !has_gap && before.ends_with(':') => return Some(end),
            ":" if secrecy < Secrecy::Certain && (!has_gap || goes_on) => {
                secrecy.min(Secrecy::Possible)
            }
            ":" if goes_on && describes() && !looks_generated(word) => return Some(end),
            _ => secrecy,
        };
        Some(self.value(at, secrecy, syntax).max(end))
    }

    /// Hides the lines of a value that starts on the line after its name, at `at`.
    fn block(&mut self, at: usize, secrecy: Secrecy, is_yaml: bool) -> Option<usize> {
        let text = self.text;
        let indent = &text[text[..at].rfind('\n')?..at];
        if !is_yaml || indent.len() == 1 || secrecy < Secrecy::Likely || self.is_run(at) {
            return self.line_of_its_own(at, secrecy);
        }
        let mut start = at;
        loop {
            let end = start + text[start..].find('\n').unwrap_or(text.len() - start);
            let line = text[start..end].trim_end();
            if !reads_as_command(line) && values::is_secret(line, secrecy.min(Secrecy::Certain)) {
                self.found.push(start..start + before_command(line));
            }
            if !text[end..].starts_with(indent) {
                return Some(end);
            }
            start = end + indent.len();
        }
    }

    fn cookies(&mut self, mut at: usize) -> usize {
        while let Some(name) = NEXT_COOKIE.find(&self.text[at..]) {
            at = self.value(at + name.end(), Secrecy::Likely, Syntax::Data);
        }
        at
    }
}

/// Whether a name starts its line, but for indentation, a list's dash, a diff's sign or `export`.
fn starts_line(before: &str) -> bool {
    let before = before.strip_suffix("export ").unwrap_or(before);
    let before = before.trim_end_matches([' ', '\t', '-', '+']);
    before.is_empty() || (before.ends_with('\n') && !before.ends_with("\\\n"))
}

/// Whether what follows is still before the path of a URL, where a mask could cover the host.
fn is_in_authority(before: &str) -> bool {
    let mut recent = before.char_indices().rev().take(256);
    let boundary = recent.find(|(_, c)| "/?;,& \n".contains(*c));
    boundary.is_some_and(|(at, _)| before[..=at].ends_with("://"))
}
