//! Arguments as plain text: for a card, in full, and for editing.

use std::fmt::Write;

use crate::{
    base::{
        json::{Raw, Tree},
        text::{one_line, visible},
    },
    slack::kit::{Scissors, head, length},
};

/// What a text input holds.
const EDIT_BOX: usize = 3000;
/// Less than this of a field says nothing.
const LEAST_SHARE: usize = 60;
const MOST_FIELDS: usize = 1000;

/// Indented if that fits. Otherwise each field gets a line and a fair share of the room, so that
/// one long value cannot push the others out of sight.
pub fn fitted(args: &Raw, most: usize, most_lines: usize, scissors: &mut Scissors) -> String {
    if args.get().len() <= most * 4 {
        let pretty = args.pretty();
        let pretty = visible(&pretty);
        if length(&pretty) <= most && pretty.lines().count() <= most_lines {
            return pretty.into_owned();
        }
    }
    let members = match args.tree() {
        Tree::Object(members) => members,
        other => return scissors.line(Raw::of(&other).get(), most),
    };
    let line = |(name, value): &(String, Tree)| {
        let line = format!("{}: {}", Raw::of(name).get(), Raw::of(value).get());
        one_line(head(&line, most + 2))
    };
    let mut lines: Vec<_> = members
        .iter()
        .take((most_lines * 2).min(MOST_FIELDS))
        .map(line)
        .collect();
    if lines.iter().map(|line| length(line)).sum::<usize>() > most {
        lines.truncate((most / LEAST_SHARE).max(1));
    }
    let share = fair_share(lines.iter().map(|line| length(line)).collect(), most);
    let mut lines: Vec<_> = (lines.iter().map(|line| scissors.line(line, share))).collect();
    if members.len() > lines.len() {
        scissors.has_cut = true;
        let left_out = super::counted(members.len() - lines.len(), "more field");
        lines.push(format!("… [cut: {left_out}]"));
    }
    format!("{{\n  {}\n}}", lines.join(",\n  "))
}

/// The longest that any one may be, so that together they are within `room`.
fn fair_share(mut lengths: Vec<usize>, mut room: usize) -> usize {
    lengths.sort_unstable();
    for (served, length) in lengths.iter().enumerate() {
        let share = room / (lengths.len() - served);
        if *length > share {
            return share;
        }
        room -= length;
    }
    lengths.last().copied().unwrap_or(0)
}

/// JSON that means exactly `args`, and will after a trip through a text input. `None` if there is
/// none that fits.
pub fn editable(args: &Raw) -> Option<String> {
    if args.get().len() > EDIT_BOX * 16 {
        return None;
    }
    let compact = Raw::of(&args.tree());
    // It stands in for half a surrogate pair, which cannot be written back.
    if compact.get().contains(char::REPLACEMENT_CHARACTER) {
        return None;
    }
    [args.pretty().as_str(), compact.get()]
        .map(with_escapes)
        .into_iter()
        .find(|text| text.encode_utf16().count() <= EDIT_BOX)
}

/// Writes as `\uXXXX` what cannot be seen, and what Slack or a keyboard might rewrite: emoji,
/// unusual spaces and the three entities. In JSON these occur only inside strings.
fn with_escapes(json: &str) -> String {
    let mut text = String::new();
    for c in json.chars() {
        let is_safe = matches!(c, ' '..='~' | '\n')
            || (c.is_alphanumeric() && visible(c.encode_utf8(&mut [0; 4])).starts_with(c));
        if is_safe {
            text.push(c);
            continue;
        }
        for unit in c.encode_utf16(&mut [0; 2]) {
            let _ = write!(text, "\\u{unit:04x}");
        }
    }
    (["amp;", "lt;", "gt;"].iter()).fold(text, |text, entity| {
        text.replace(&format!("&{entity}"), &format!("\\u0026{entity}"))
    })
}
