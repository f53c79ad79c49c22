//! The places in SQL where a password does not stand right after its name.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    names::Secrecy,
    scan::{Scan, Syntax},
};

/// Matches part of every statement that has a secret and no telling name in it.
pub const CUES: &str = "identified";

static BEFORE_PASSWORD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i-u)\bidentified\s+(?:with\s+\w+\s+)?(?:by|as)\s+(?:password\s+)?|\bset\s+password\s+for\s+[!-:<>-~]+\s*=\s*|\bpassword\s*=\s*(?:crypt|md5|sha2?)\(",
    )
});

static DOLLAR_QUOTED: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?i-u:password)\s+\$[a-z]*\$([^\s$;&|<>()`'"]+)\$[a-z]*\$"#));

static INSERT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i-u:insert\s+into)\s+[^\s(]+\s*\(([^()]*)\)\s*(?i-u:values)"));

impl Scan<'_> {
    pub fn sql(&mut self) {
        let text = self.text;
        let mut read = 0;
        for lead in BEFORE_PASSWORD.find_iter(text) {
            if lead.start() >= read && self.reading.quotation_at(lead.start()).is_none() {
                // Oracle takes a bare word, but "identified by" is English too.
                let secrecy = match text[lead.end()..].starts_with(['\'', '"']) {
                    true => Secrecy::Certain,
                    false => Secrecy::Possible,
                };
                read = self.value(lead.end(), secrecy, Syntax::Data);
            }
        }
        let passwords = DOLLAR_QUOTED.captures_iter(text).filter_map(|it| it.get(1));
        self.found.extend(passwords.map(|it| it.range()));

        let mut at = 0;
        while let Some(insert) = INSERT.captures_at(text, at) {
            let columns = insert[1].split(',').map(|name| self.names.secrecy(name));
            let columns: Vec<_> = columns.collect();
            at = insert.get_match().end();
            if columns.iter().any(Option::is_some) && self.reading.quotation_at(at - 1).is_none() {
                at = self.rows(at, &columns);
            }
        }
    }

    /// Hides the literals in secret columns of `(…), (…)`, and gives the end of the last row.
    fn rows(&mut self, mut at: usize, columns: &[Option<Secrecy>]) -> usize {
        let (mut depth, mut column) = (0usize, 0);
        while let Some(c) = self.text[at..].chars().next() {
            if let Some(end) = self.reading.quotation_at(at).map(|it| it.inside.end) {
                if let Some(Some(secrecy)) = columns.get(column).filter(|_| depth == 1) {
                    self.value(at, *secrecy, Syntax::Data);
                }
                at = end;
                continue;
            }
            match (c, depth) {
                (';', _) => break,
                ('(', 0) => (depth, column) = (1, 0),
                ('(', _) => depth += 1,
                (')', 1..) => depth -= 1,
                (',', 1) => column += 1,
                (_, 0) if c != ',' && !c.is_whitespace() => break,
                _ => {}
            }
            at += c.len_utf8();
        }
        at
    }
}
