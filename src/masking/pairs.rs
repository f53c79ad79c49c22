//! A name and its value in text: assignments, YAML, JSON, headers, query strings, XML and SQL.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    names::{Secrecy, is_among, squeezed},
    scan::{Scan, Syntax},
    values::{self, looks_generated},
};

/// What follows the name in `name: DB_PASSWORD` and `value: …`, in YAML or in JSON.
static THEN_VALUE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"^["']?,?\s{1,80}["']?(?i-u:value)["']? ?[:=] ?|^","(?i-u:value)":"#)
});

/// What starts the next line in `password: |`.
static BLOCK_SCALAR: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[|>][-+]?\r?\n +"));

/// A YAML value of one word that stands alone on the line after its name.
static NEXT_LINE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^\r?\n +([!-~]*[!-9;-~])(?:\r?\n|$)"));

/// The type in a declaration such as `apiKey: string = "…"` or `password string = "…"`.
static DECLARED_TYPE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"^(?:\??: ?[&A-Za-z][A-Za-z0-9_.<>\[\]&'|? ]{0,40}|string) = ["']"#)
});

static NEXT_COOKIE: LazyLock<Regex> = LazyLock::new(|| pattern(r"^;? ?[A-Za-z0-9_.-]+="));

/// An expression such as `self.password` or `process.env.TOKEN`.
static ATTRIBUTE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:self|this|os|process|env|var|args|config|settings|request|req|user|data|secrets)\.[A-Za-z_.]+$",
    )
});

fn is_name_part(c: char) -> bool {
    c.is_alphanumeric() || "_-.".contains(c)
}

fn without_blanks(text: &str) -> &str {
    text.trim_start_matches([' ', '\t'])
}

impl Scan<'_> {
    /// With `enters_quotations`, nothing is left to a scan of the next level.
    pub fn pairs(&mut self, cues: &Regex, enters_quotations: bool) {
        let (text, mut at) = (self.text, 0);
        let (mut is_sql, mut is_update) = (false, false);
        while let Some(gap) = text[at..].find(is_name_part) {
            if text[at..at + gap].contains(';') {
                (is_sql, is_update) = (false, false);
            }
            let start = at + gap;
            let length = text[start..].find(|c| !is_name_part(c));
            at = length.map_or(text.len(), |length| start + length);
            let name = &text[start..at];
            // A name may be in quotes, but a pair that is all in them belongs to the next level.
            let quotation = self.lexed.quotation_at(start);
            let is_deeper = quotation.is_some_and(|it| it.inside.end > at + 3);
            is_sql |= quotation.is_none()
                && (is_among(name, "where having join")
                    || name == "SELECT"
                    || (is_among(name, "set") && is_update));
            is_update |= quotation.is_none() && is_among(name, "update");
            if (is_deeper && !enters_quotations) || !cues.is_match(name) {
                continue;
            }
            // In a path, a variable or a pattern, a name announces nothing.
            let is_inert =
                text[..start].ends_with(['/', '$', '^']) || self.is_plain_argument(start);
            let secrecy = self.names.secrecy(name);
            if let Some(secrecy) = secrecy.filter(|_| !is_inert && !self.executed.contains(name)) {
                at = at.max(self.pair(start, name, secrecy, is_sql).unwrap_or(at));
            }
        }
    }

    /// Hides the value of the name at `start`, and gives the place up to which it has been read.
    fn pair(&mut self, start: usize, name: &str, secrecy: Secrecy, is_sql: bool) -> Option<usize> {
        let text = self.text;
        let (before, after) = (&text[..start], &text[start + name.len()..]);
        let place = |rest: &str| text.len() - rest.len();
        if let Some(between) = THEN_VALUE.find(after) {
            return Some(self.value(place(after) + between.end(), secrecy, Syntax::Data));
        }
        if let Some(value) = after.strip_prefix('>').filter(|_| before.ends_with('<')) {
            let is_element = value[self.bare_length(place(value), false)..].starts_with("</");
            return is_element.then(|| self.value(place(value), secrecy, Syntax::Data));
        }
        let is_quoted = before.ends_with(['"', '\'']) && after.starts_with(['"', '\'']);
        let after = match is_quoted {
            true => after[1..].strip_prefix(']').unwrap_or(&after[1..]),
            false => after,
        };
        let spaced = without_blanks(after);
        if let Some(declared) = DECLARED_TYPE.find(spaced) {
            return Some(self.value(place(spaced) + declared.end() - 1, secrecy, Syntax::Data));
        }
        let mut signs = ["===", "==", "=>", ":=", "=", ": str =", ":"].into_iter();
        let Some(sign) = signs.find(|sign| spaced.starts_with(sign)) else {
            // `PASSWORD 'x'`, `PASSWORD('x')`, `("X-Api-Key", "x")` and "the password is x".
            let (value, secrecy) = match spaced.as_bytes() {
                [b',', ..] if is_quoted => (without_blanks(&spaced[1..]), Secrecy::Possible),
                [b'i', b's', b' ', ..] | [b't', b'o', b' ', ..] if secrecy >= Secrecy::Certain => {
                    return Some(self.value(place(spaced) + 3, Secrecy::Possible, Syntax::Data));
                }
                _ if is_quoted || name.starts_with('-') => return None,
                _ if secrecy < Secrecy::Certain && name != "SECRET" => return None,
                [b'(', ..] if name == "PASSWORD" => (&spaced[1..], secrecy),
                _ if spaced.len() < after.len() => (spaced, secrecy),
                _ => return None,
            };
            let is_literal = ["'", "\"", "E'", "N'"]
                .iter()
                .any(|it| value.starts_with(it));
            return is_literal.then(|| self.value(place(value), secrecy, Syntax::Data));
        };

        let value = without_blanks(&spaced[sign.len()..]);
        let (at, has_gap) = (place(value), value.len() + sign.len() < spaced.len());
        let is_assignment = sign == "=" && spaced.len() == after.len() && !is_quoted && !is_sql;
        let starts_line = self.starts_line(start - usize::from(is_quoted));
        if is_assignment && has_gap {
            // To a shell the variable is empty, and a command follows.
            return None;
        }
        if sign == ":" && squeezed(name).ends_with("cookie") && NEXT_COOKIE.is_match(value) {
            return Some(self.cookies(at));
        }
        if let Some(lead) = BLOCK_SCALAR.find(value).filter(|_| starts_line) {
            return Some(self.value(at + lead.end(), Secrecy::Possible, Syntax::Data));
        }
        let may_follow = starts_line && sign == ":" && secrecy >= Secrecy::Certain;
        if let Some(below) = NEXT_LINE
            .captures(value)
            .and_then(|it| it.get(1))
            .filter(|_| may_follow)
        {
            return Some(self.value(at + below.start(), Secrecy::Possible, Syntax::Data));
        }
        let word = &value[..self.bare_length(at, false)];
        let is_bare =
            !value.starts_with(['"', '\'']) && !value[word.len()..].starts_with(['"', '\'']);
        let syntax = match (is_assignment, starts_line && (sign == ":" || !is_bare)) {
            (true, _) => Syntax::Shell,
            (false, true) => Syntax::Line,
            (false, false) => Syntax::Data,
        };
        if !is_bare {
            return Some(self.value(at, secrecy, syntax));
        }

        let end = at + word.len();
        let word = word.trim_end_matches(',');
        let is_code = (name.rsplit('.').next() == Some(word) && !name.contains(char::is_uppercase))
            || ATTRIBUTE.is_match(word)
            || (is_sql && (!looks_generated(word) || word.contains(['_', '.'])))
            || (sign.len() > 1 && sign != ":=");
        let is_directory = name.ends_with("PWD") && !name.contains('_') && word.starts_with('/');
        if is_code || is_directory || is_in_authority(before) {
            return Some(end);
        }
        // Without a blank it may be `image:tag`, and with more words it may be a sentence.
        let goes_on = without_blanks(&text[end..]).starts_with(char::is_alphabetic)
            && values::scheme_length(value) == 0;
        let secrecy = match sign {
            ":" if !has_gap && before.ends_with(':') => return Some(end),
            ":" if secrecy < Secrecy::Certain && (!has_gap || goes_on) => Secrecy::Possible,
            _ => secrecy,
        };
        Some(self.value(at, secrecy, syntax).max(end))
    }

    /// Whether only indentation or a list's dash is before `at`, in its line and in its command.
    fn starts_line(&self, at: usize) -> bool {
        let before = self.text[..at].trim_end_matches([' ', '\t']);
        let before = before.strip_suffix('-').unwrap_or(before);
        let before = before.trim_end_matches([' ', '\t']);
        before.is_empty() || (before.ends_with('\n') && !before.ends_with("\\\n"))
    }

    fn cookies(&mut self, mut at: usize) -> usize {
        while let Some(name) = NEXT_COOKIE.find(&self.text[at..]) {
            at = self.value(at + name.end(), Secrecy::Likely, Syntax::Data);
        }
        at
    }
}

/// Whether what follows is still before the path of a URL, where a mask could cover the host.
fn is_in_authority(before: &str) -> bool {
    let mut recent = before.char_indices().rev().take(256);
    let boundary = recent.find(|(_, c)| "/?;,& \n".contains(*c));
    boundary.is_some_and(|(at, _)| before[..=at].ends_with("://"))
}
