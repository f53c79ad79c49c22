//! Finds the secrets in a text: by shape, then by name at each level of its quoting.

use std::ops::Range;

use super::{
    Masker, commands,
    lexer::{Kind, unescape},
    names::Secrecy,
    scan::{Scan, Syntax},
    shapes,
    values::{self, Trust},
};

/// Enough for JSON in a `curl` in an `ssh`. The limit keeps the time linear.
const DEEPEST: usize = 4;

impl Masker {
    /// The secrets that need no name. The ranges may overlap.
    pub(super) fn shapes_in(&self, text: &str) -> Vec<Range<usize>> {
        let mut found: Vec<_> = shapes::tokens(text).collect();
        found.extend(shapes::private_keys(text));
        found.extend(shapes::url_passwords(text, false));
        for pattern in self.patterns.iter().filter(|it| it.is_match(text)) {
            let matches = pattern.captures_iter(text);
            found.extend(
                matches
                    .filter_map(|it| it.get(1).or(it.get(0)))
                    .map(|it| it.start()..it.start() + values::before_command(it.as_str())),
            );
        }
        found
    }

    /// All the secrets. The ranges may overlap.
    pub(super) fn secrets_in(&self, text: &str) -> Vec<Range<usize>> {
        let mut found = self.shapes_in(text);
        found.extend(self.named_in(text, 0, false));
        found
    }

    fn named_in(&self, text: &str, depth: usize, is_doubtful: bool) -> Vec<Range<usize>> {
        if !self.cues.is_match(text) {
            return Vec::new();
        }
        let mut scan = Scan::new(text, &self.names, is_doubtful);
        scan.pairs(&self.cues, depth == DEEPEST);
        scan.sql();
        self.arguments(&mut scan);

        let mut found = Vec::new();
        for quotation in scan.lexed.quotations.iter().filter(|_| depth < DEEPEST) {
            let (start, inside) = (quotation.inside.start, &text[quotation.inside.clone()]);
            if scan.is_plain_argument(start) {
                continue;
            }
            let unescaped = unescape(inside, quotation.kind);
            let meant = unescaped.as_ref().map_or(inside, |(meant, _)| meant);
            let mut inner = self.named_in(meant, depth + 1, start > scan.lexed.doubtful_from);
            if quotation.kind != Kind::Aside && scan.trust(start) == Trust::Full {
                inner.extend(shapes::url_passwords(meant, true));
            }
            let place = |at: usize| start + unescaped.as_ref().map_or(at, |(_, places)| places[at]);
            found.extend(inner.into_iter().map(|it| place(it.start)..place(it.end)));
        }
        found.append(&mut scan.found);
        found
    }

    fn arguments(&self, scan: &mut Scan<'_>) {
        let mut values = Vec::new();
        for ((words, starts), command) in scan.words.iter().zip(&scan.lexed.commands) {
            let found = commands::secrets(words, &self.names).into_iter();
            values.extend(found.map(|it| (starts[it.word] + it.offset, it.secrecy)));

            let source = command.piped_from.map(|index| &scan.words[index]);
            if let Some((source, starts)) = source.filter(|_| commands::reads_password(words))
                && let (["echo" | "printf", .., last], Some(start)) = (&source[..], starts.last())
            {
                let user = last.find(':').filter(|_| words.contains(&"chpasswd"));
                values.push((start + user.map_or(0, |end| end + 1), Secrecy::Certain));
            }
        }
        for (at, secrecy) in values {
            scan.value(at, secrecy, Syntax::Shell);
        }
    }
}
