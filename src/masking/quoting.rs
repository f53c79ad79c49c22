//! What is in quotes, as the program that gets it reads it.

use std::{borrow::Cow, ops::Range};

use super::{
    reading::{QUOTED_QUOTES, is_aside},
    work,
};
use crate::shell::{Quotation, Quote};

/// Groups the quotations that a shell joins into one word, as it does `'echo "$A" '"'b'"`. Tools
/// that quote a script for `sh -c` change quotes anywhere, even between a name and its value.
pub fn words<'a>(
    text: &'a str,
    quotations: &'a [Quotation],
) -> impl Iterator<Item = &'a [Quotation]> {
    quotations.chunk_by(|a, b| {
        let between = text.as_bytes().get(a.inside.end..b.inside.start);
        let are_quoted = !is_aside(a) && !is_aside(b);
        are_quoted
            && matches!(
                between,
                Some([b'"' | b'\'', b'"' | b'\''] | [b'"' | b'\'', b'\\', _, b'"' | b'\''])
            )
    })
}

pub struct Unquoted<'a> {
    pub text: Cow<'a, str>,
    start: usize,
    /// Where each byte of `text` was written. It is empty where `text` is as it was written.
    places: Vec<Range<usize>>,
}

fn escapes(kind: Quote) -> &'static [(&'static str, char)] {
    match kind {
        Quote::Comment | Quote::HereDocument => &[],
        Quote::Single => &[
            (QUOTED_QUOTES[0], '\''),
            (QUOTED_QUOTES[1], '\''),
            (QUOTED_QUOTES[2], '\''),
            (r"\n", '\n'),
        ],
        Quote::Double => &[
            (r#"\""#, '"'),
            (r"\\", '\\'),
            (r"\$", '$'),
            (r"\`", '`'),
            (r"\n", '\n'),
        ],
    }
}

impl<'a> Unquoted<'a> {
    /// `word` is one group from [`words`].
    pub fn of(text: &'a str, word: &[Quotation]) -> Self {
        let mut unquoted = Self {
            text: "".into(),
            start: 0,
            places: Vec::new(),
        };
        if let [Quotation { kind, inside }] = word
            && !(escapes(*kind).iter()).any(|(escape, _)| text[inside.clone()].contains(escape))
        {
            (unquoted.text, unquoted.start) = (text[inside.clone()].into(), inside.start);
            return unquoted;
        }
        let mut previous_end = None;
        for Quotation { kind, inside } in word {
            work::count(inside.len());
            // An escaped character stands between the two.
            if let Some(end) = previous_end
                .replace(inside.end)
                .filter(|end| inside.start - end == 4)
            {
                unquoted.push(text.as_bytes()[end + 2].into(), end + 1..end + 3);
            }
            let mut at = inside.start;
            while let Some(next) = text[at..inside.end].chars().next() {
                let escape = escapes(*kind)
                    .iter()
                    .find(|(it, _)| text[at..inside.end].starts_with(it));
                let (length, meant) =
                    escape.map_or((next.len_utf8(), next), |(it, c)| (it.len(), *c));
                unquoted.push(meant, at..at + length);
                at += length;
            }
        }
        unquoted
    }

    fn push(&mut self, meant: char, written: Range<usize>) {
        self.text.to_mut().push(meant);
        self.places.resize(self.text.len(), written);
    }

    /// Where a range of [`Self::text`] is in the text that has the quotes. It comes in pieces where
    /// the quotes change, so that what is left in sight is still quoted as it was.
    pub fn as_written(&self, range: Range<usize>) -> Vec<Range<usize>> {
        let Some(places) = self.places.get(range.clone()) else {
            return std::iter::once(self.start + range.start..self.start + range.end).collect();
        };
        let pieces = places.chunk_by(|a, b| b.start <= a.end);
        (pieces.map(|it| it[0].start..it[it.len() - 1].end)).collect()
    }
}
