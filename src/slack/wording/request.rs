//! What is asked, at the top of a card or a modal, and whether all of it is shown there.

use pausegate_wire::json::Raw;
use slack_morphism::prelude::*;

use super::{arguments, buttons};
use crate::{
    display::{
        MaskedPause,
        layout::{self, Layout},
    },
    pause::Status,
    slack::{
        controls::Shown,
        kit::{self, Shortener, bold, code, paragraph, quote, words},
    },
};

/// Slack's limits on a view, less a margin for what surrounds its blocks and for the marks.
const VIEW_BLOCKS: usize = 97;
const VIEW_BYTES: usize = 230_000;
/// In the lines of a phone's screen. Slack's limits usually come first.
const VIEW_LINES: usize = 6000;
const FEWEST_VIEW_LINES: usize = 40;
/// What an edit changed must leave the room to the arguments themselves.
const MOST_CHANGED_LINES: usize = 150;
/// Longer arguments are not tried whole on a card.
const LONGEST_TRIED: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Full,
    /// One of a list.
    Brief,
    /// For when Slack has refused the full one.
    Least,
}

struct Room {
    summary: usize,
    /// In characters, and in lines.
    detail: (usize, usize),
    tool: usize,
    args: layout::Room,
}

impl Room {
    /// For a request that cannot be shown whole. It then takes about one screen of a phone.
    fn when_cut(size: Size) -> Self {
        let (summary, detail, tool, (lines, names, context)) = match size {
            Size::Full => (400, 400, 80, (40, 2000, 2)),
            Size::Brief => (300, 200, 60, (18, 1200, 1)),
            // No card of an earlier release had less room, and `was_whole` relies on that.
            Size::Least => (200, 60, 40, (10, 400, 0)),
        };
        Self {
            summary,
            detail: (detail, 6),
            tool,
            args: layout::Room {
                lines,
                names,
                context,
            },
        }
    }

    fn of_lines(lines: usize) -> Self {
        Self {
            summary: kit::BLOCK,
            detail: (lines * 20, lines),
            tool: kit::BLOCK,
            args: layout::Room {
                lines,
                names: 2800,
                context: usize::MAX,
            },
        }
    }
}

pub struct Drawn {
    /// Always `rich_text`, since Slack may refuse an update that takes that away.
    pub blocks: Vec<SlackBlock>,
    /// How many characters of the summary, the detail and the action are left out.
    pub left_out: usize,
    /// Whether anything is cut, even if it only helps to read the rest.
    pub has_cut: bool,
}

/// Whole if a card of this size can hold that.
pub fn on_card(pause: &MaskedPause, size: Size) -> Drawn {
    let is_worth_trying = (pause.args()).is_none_or(|args| args.get().len() <= LONGEST_TRIED);
    // In the lines of a phone's screen, and in characters of JSON.
    let (lines, most) = match size {
        Size::Full if is_worth_trying => (300, 8000),
        Size::Brief if is_worth_trying => (40, 2000),
        _ => return shortened(pause, size),
    };
    let whole = within(pause, &Room::of_lines(lines));
    match whole.left_out == 0 && kit::json_length(&whole.blocks) <= most {
        true => whole,
        false => shortened(pause, size),
    }
}

pub fn shortened(pause: &MaskedPause, size: Size) -> Drawn {
    within(pause, &Room::when_cut(size))
}

/// As much as a view can hold that also has the blocks `beside`.
pub fn in_view(pause: &MaskedPause, beside: &[SlackBlock]) -> Drawn {
    let bytes = |blocks: &[SlackBlock]| Raw::of(&blocks).get().len();
    let most_blocks = VIEW_BLOCKS.saturating_sub(beside.len()).max(1);
    let most_bytes = VIEW_BYTES.saturating_sub(bytes(beside)).max(1);
    let mut lines = VIEW_LINES;
    loop {
        let drawn = within(pause, &Room::of_lines(lines));
        let by_blocks = (drawn.blocks.len() * 100).div_ceil(most_blocks);
        let percent = by_blocks.max((bytes(&drawn.blocks) * 100).div_ceil(most_bytes));
        if percent <= 100 || lines == FEWEST_VIEW_LINES {
            return drawn;
        }
        lines = (lines * 90 / percent).max(FEWEST_VIEW_LINES);
    }
}

/// Whether every card shows it whole, whatever its size or its age.
pub fn fits_any_card(pause: &MaskedPause) -> bool {
    shortened(pause, Size::Least).left_out == 0
}

/// Whether the card that a control was on showed all of the request. The card's own word is needed,
/// since it may have been a smaller one, and is checked against what a card can hold.
pub fn was_whole(pause: &MaskedPause, shown: Shown) -> bool {
    fits_any_card(pause) || (shown.is_whole && on_card(pause, Size::Full).left_out == 0)
}

fn within(pause: &MaskedPause, room: &Room) -> Drawn {
    let mut shortener = Shortener::default();
    let mut summary = shortener.line(pause.summary.trim(), room.summary);
    if pause.hold.is_some() && pause.status != Status::Pending {
        summary = summary.replace(" is on hold", " was on hold");
    }
    let mut parts = vec![paragraph(vec![bold(summary)])];
    if let Some(detail) = pause.detail.as_deref().filter(|it| !it.trim().is_empty()) {
        let detail = shortener.lines(detail, room.detail.0, room.detail.1);
        let pieces = kit::pieces(&detail).into_iter();
        parts.extend(pieces.map(|piece| quote(vec![words(piece)])));
    }
    if let (Some(action), Some(args)) = (&pause.action, pause.args()) {
        let mut tool = vec![code(shortener.line(&action.tool, room.tool))];
        let has_args = !matches!(args.get(), "null" | "{}");
        tool.push(match (&pause.edit, has_args) {
            (Some(_), _) => bold(" with edited arguments"),
            (None, true) => words(" with"),
            (None, false) => words(" with no arguments"),
        });
        parts.push(paragraph(tool));
        let mut room = room.args;
        let changes = pause.edit.as_ref().map(|edit| {
            let share = layout::Room {
                lines: (room.lines / 3).min(MOST_CHANGED_LINES),
                names: room.names / 4,
                context: room.context.min(2),
            };
            (room.lines, room.names) = (room.lines - share.lines, room.names - share.names);
            Layout::of_edit(&action.args, args, &edit.changed_secrets, share)
        });
        if has_args || changes.is_some() {
            let layout = Layout::of(args, room);
            shortener.left_out += layout.left_out;
            parts.extend(arguments::parts(&layout));
        }
        if let Some(changes) = changes {
            shortener.has_cut |= changes.has_cut;
            parts.push(edit_heading(&changes));
            parts.extend(arguments::parts(&changes));
        }
    }
    if let Some(url) = pause.url.as_deref().and_then(|it| url::Url::parse(it).ok()) {
        // Its end says whose it is, so it gets all the room that a real host name can need.
        let host = shortener.line(url.host_str().unwrap_or_default(), 260);
        parts.push(paragraph(vec![
            words("Waiting for someone to open "),
            code(host),
        ]));
    }
    let is_open = pause.status == Status::Pending;
    if is_open && !pause.options.is_empty() && buttons::option_labels(pause).is_empty() {
        let options = shortener.line(&pause.options.join(" | "), room.detail.0.min(kit::BLOCK));
        parts.push(paragraph(vec![words(format!("Options: {options}"))]));
    }
    Drawn {
        blocks: kit::rich_blocks(parts),
        left_out: shortener.left_out,
        has_cut: shortener.has_cut || shortener.left_out > 0,
    }
}

fn edit_heading(changes: &Layout) -> SlackRichTextElement {
    quote(vec![words(match changes.rows.is_empty() {
        true => "✏️ The edit changed only values that are masked.",
        false => "✏️ What the edit changed:",
    })])
}
