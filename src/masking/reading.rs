//! A text as the shell reader splits it, adjusted for the other languages that it may be in.
//!
//! From the first place that one of those could quote differently, the reading is doubtful, and
//! masks there are kept short.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

use crate::shell::{self, Quotation, Quote, SplitCommand};

static STARTS_AS_SQL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^[\s(;]*(?:--|/\*|(?i-u:select|insert|update|delete|with|alter|create|drop|grant|begin|set|do|merge|call|truncate|use|explain)\s+[^-\s])",
    )
});

/// Comments and escapes that hide a quote from a database, and not from a shell.
static SQL_QUOTING: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?:--|#|\[)[^\n]*['"]|/\*|\\"|\$[A-Za-z_]*\$"#));

/// The same for other languages.
static OTHER_QUOTING: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?:^|[ \t\n;])(?://[^\n]*|/\*[^*]*)['"]|\\'|'{3}|"{3}"#));

/// The ways to write a single quote inside single quotes, in a shell and in SQL.
pub const QUOTED_QUOTES: [&str; 3] = [r#"'"'"'"#, r"'\''", "''"];

pub struct Reading {
    pub commands: Vec<SplitCommand>,
    /// In the order of the text. None is empty.
    pub quotations: Vec<Quotation>,
    /// Each word with the index of its command, in the order of the text.
    words: Vec<(Range<usize>, usize)>,
    pub doubtful_from: usize,
}

/// Whether it is a comment or the body of a here-document, which have no quotes around them.
pub fn is_aside(quotation: &Quotation) -> bool {
    matches!(quotation.kind, Quote::Comment | Quote::HereDocument)
}

impl Reading {
    pub fn of(text: &str) -> Self {
        let split = shell::split(text);
        let sql = STARTS_AS_SQL.is_match(text).then(|| SQL_QUOTING.find(text));
        let doubts = sql.flatten().into_iter().chain(OTHER_QUOTING.find(text));
        let doubts = doubts.map(|it| it.start()).chain(split.doubtful_from);
        let mut words = Vec::new();
        for (index, command) in split.commands.iter().enumerate() {
            words.extend(command.words.iter().map(|word| (word.clone(), index)));
        }
        words.sort_unstable_by_key(|(word, _)| word.start);
        Self {
            commands: split.commands,
            quotations: with_quoted_quotes(text, split.quotations),
            words,
            doubtful_from: doubts.min().unwrap_or(usize::MAX),
        }
    }

    /// The quotation that has the byte at `at` inside it.
    pub fn quotation_at(&self, at: usize) -> Option<&Quotation> {
        let index = self.quotations.partition_point(|it| it.inside.end <= at);
        (self.quotations.get(index)).filter(|it| it.inside.start <= at)
    }

    /// The index of the command that has the last word to start at or before `at`, unless `at` is
    /// outside of any word.
    pub fn command_at(&self, at: usize) -> Option<usize> {
        let started = self.words.partition_point(|(word, _)| word.start <= at);
        // A word goes on after a substitution in it, whose own words start later.
        let mut recent = self.words[..started].iter().rev().take(64);
        recent.find(|(word, _)| at < word.end).map(|it| it.1)
    }
}

/// Makes one quotation of `'it''s'` and of `'it'\''s'`.
fn with_quoted_quotes(text: &str, quotations: Vec<Quotation>) -> Vec<Quotation> {
    let mut joined: Vec<Quotation> = Vec::new();
    for next in quotations {
        let is_joined = |it: &Quotation| {
            let between = text.get(it.inside.end..next.inside.start);
            (it.kind, next.kind) == (Quote::Single, Quote::Single)
                && between.is_some_and(|between| QUOTED_QUOTES.contains(&between))
        };
        match joined.iter().rev().take(2).position(is_joined) {
            Some(back) => {
                joined.truncate(joined.len() - back);
                (joined.last_mut().into_iter()).for_each(|it| it.inside.end = next.inside.end);
            }
            None => joined.push(next),
        }
    }
    joined.retain(|it| !it.inside.is_empty());
    joined
}
