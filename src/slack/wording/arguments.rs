//! A [`Layout`] as rich text. Names are bold and values are code, so that however a value wraps on
//! a phone, it cannot pass for a name.

use slack_morphism::prelude::*;

use crate::{
    display::layout::{Layout, Line, Row, columns},
    slack::kit::{self, bold, code, paragraph, preformatted, words},
};

/// What fits across a box of code on a narrow phone.
const PHONE_COLUMNS: usize = 38;

/// No part has more text than one block takes.
pub fn parts(layout: &Layout) -> Vec<SlackRichTextElement> {
    let (mut parts, mut spans, mut used) = (Vec::new(), Vec::new(), 0);
    for row in &layout.rows {
        let label = row.label();
        let length = match row {
            Row::Call { tool: value, .. } | Row::Short { value, .. } => kit::length(value),
            Row::Long { .. } | Row::LeftOut(_) => 0,
        };
        let length = length + kit::length(&label);
        if used + length > kit::BLOCK {
            parts.extend((!spans.is_empty()).then(|| paragraph(std::mem::take(&mut spans))));
            used = 0;
        }
        used += length;
        let newline = if spans.is_empty() { "" } else { "\n" };
        match row {
            Row::Call { tool, .. } => {
                spans.extend([bold(format!("{newline}▸ {label} ")), code(tool)]);
            }
            Row::Short { value, .. } => {
                spans.extend([bold(format!("{newline}{label} ")), code(value)]);
            }
            Row::LeftOut(_) => spans.push(words(format!("{newline}{label}"))),
            Row::Long { lines, .. } => {
                spans.extend((!label.is_empty()).then(|| bold(format!("{newline}{label}"))));
                parts.extend((!spans.is_empty()).then(|| paragraph(std::mem::take(&mut spans))));
                parts.extend(kit::pieces(&box_text(lines)).into_iter().map(preformatted));
                used = 0;
            }
        }
    }
    parts.extend((!spans.is_empty()).then(|| paragraph(spans)));
    parts
}

/// Lines are numbered if any would wrap on a phone. Otherwise the end of a comment could pass for
/// a line that runs. A field's name does not say that it is only prose, so none is spared. We break
/// the lines of a diff ourselves, so that each piece has its sign.
fn box_text(lines: &[Line]) -> String {
    let wraps = lines.iter().any(|line| columns(&line.text) > PHONE_COLUMNS);
    let last = lines.iter().rev().find_map(|line| line.number);
    let digits = last.filter(|_| wraps).map(|last| last.to_string().len());
    let shown = lines.iter().map(|line| match (digits, line.number) {
        (Some(digits), Some(number)) => format!("{number:>digits$}│{}", line.text),
        (Some(digits), None) => format!("{:digits$}│{}", "", line.text),
        (None, _) => line.signed_pieces(PHONE_COLUMNS).join("\n"),
    });
    shown.collect::<Vec<_>>().join("\n")
}
