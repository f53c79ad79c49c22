//! A command whose quoting garbles one of its words, as it does the script of `sh -c`.
//!
//! A word that has both kinds of quote can only be written by changing quotes within it. That is
//! right for a shell and for routes, and no person can read it.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

/// A word in which nothing is expanded, so that its text is all that it means.
static LITERAL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"^(?:[A-Za-z0-9_.,:/@%+=-]|\[masked\]|\\'|'[^']*'|"(?:[^"\\$`]|\\["\\$`])*")+"#)
});

static MASKS: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?:\[masked\])+"));

pub enum Piece<'a> {
    /// Some words, as they are written.
    Written(&'a str),
    /// The argument of this number, as the program gets it.
    Argument(usize, String),
}

/// `None` unless the line is one command of literal words, and some argument of it is garbled.
pub fn pieces(line: &str) -> Option<Vec<Piece<'_>>> {
    let (mut pieces, mut start, mut at) = (Vec::new(), 0, 0);
    for number in 0.. {
        let word = LITERAL.find(&line[at..])?.as_str();
        let end = at + word.len();
        let meant = shlex::split(word)?.pop()?;
        if number > 0 && meant.contains(['\'', '"']) && !word.contains(&meant) {
            pieces.extend((start < at).then(|| Piece::Written(&line[start..at - 1])));
            // A change of quotes within a secret splits its mask.
            let meant = MASKS.replace_all(&meant, "[masked]").into_owned();
            pieces.push(Piece::Argument(number, meant));
            start = end + 1;
        }
        match line.as_bytes().get(end) {
            Some(b' ') => at = end + 1,
            Some(_) => return None,
            None => break,
        }
    }
    let rest = line.get(start..).filter(|_| start > 0);
    pieces.extend(rest.map(Piece::Written));
    (start > 0).then_some(pieces)
}
