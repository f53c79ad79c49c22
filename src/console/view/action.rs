//! A tool and its arguments, in full.

use maud::{Markup, html};
use pausegate_wire::json::Raw;

use super::text::{self, marked};
use crate::display::layout::{Layout, LineKind, Room, Row};

pub fn action(tool: &str, args: &Raw) -> Markup {
    html! {
        .action {
            .tool { span.soft { "Tool" } code { (text::line(tool)) } }
            @if args.get() != "null" { (rows(&Layout::of(args, Room::UNLIMITED))) }
        }
    }
}

/// What an approver changed.
pub fn edit(before: &Raw, after: &Raw, secrets: &[String]) -> Markup {
    let changes = Layout::of_edit(before, after, secrets, Room::ALL_CHANGES);
    html! {
        .action {
            .tool { span.soft { "What the edit changed" } }
            @if changes.rows.is_empty() { p.arguments { "The edit changed only masked values." } } @else { (rows(&changes)) }
        }
    }
}

fn rows(layout: &Layout) -> Markup {
    html! {
        .arguments {
            @for row in &layout.rows {
                @let label = html! { b { bdi { (marked(&row.label())) } } };
                @match row {
                    Row::Call { tool, .. } => p.call { (label) " " code { bdi { (marked(tool)) } } },
                    Row::Short { value, .. } => p { (label) " " code { bdi { (marked(value)) } } },
                    Row::LeftOut(_) => p { (label) },
                    Row::Long { lines, .. } => {
                        p { (label) }
                        pre.numbered[lines.len() > 1 && lines.iter().any(|line| line.number.is_some())] {
                            @for line in lines {
                                span class=[class(line.kind)] data-line=[line.number] { (marked(&line.text)) "\n" }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn class(kind: LineKind) -> Option<&'static str> {
    match kind {
        LineKind::Plain => None,
        LineKind::Context => Some("same"),
        LineKind::Added => Some("good"),
        LineKind::Removed => Some("bad"),
        LineKind::Gap => Some("soft"),
    }
}
