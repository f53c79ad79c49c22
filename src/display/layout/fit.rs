//! Shares out the room, so that no part of the arguments can push another out of sight.
//!
//! Room is counted in the lines of a phone's screen. Every field and every call is named first, then
//! each gets the same share, and what a short one leaves over goes to the long ones.

use std::collections::HashMap;

use pausegate_wire::text::is_ignorable;

use super::{
    outline::{Kind, Node},
    rows::{CONTINUED, Line, LineKind, Row},
};

/// Characters in a line.
pub const WIDTH: usize = 40;
/// A name, the start of its value, the mark of a cut, and the end.
const LEAST_SHARE: usize = 4;
/// What a short row costs. It has one line, but takes as much of a Slack message as two.
const ROW: usize = 2;
const LONGEST_NAME: usize = 72;
/// Among many names, each still has this many characters.
const SHORTEST_NAME: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub lines: usize,
    /// Further characters, for the names of the fields and tools that get no line.
    pub names: usize,
    /// How many unchanged lines a diff keeps on each side of a change.
    pub context: usize,
}

impl Room {
    pub const UNLIMITED: Self = Self {
        lines: usize::MAX,
        names: usize::MAX,
        context: usize::MAX,
    };
    /// For an edit, beside the edited arguments in full.
    pub const ALL_CHANGES: Self = Self {
        context: 3,
        ..Self::UNLIMITED
    };
}

struct Fitter {
    rows: Vec<Row>,
    has_cut: bool,
    /// What is left of [`Room::names`].
    names: usize,
}

/// Gives the rows, and how many characters are left out if any are.
pub fn fit(outline: Node, room: Room) -> (Vec<Row>, Option<usize>) {
    let mut fitter = Fitter {
        rows: Vec::new(),
        has_cut: false,
        names: room.names,
    };
    let all = all_characters(&outline);
    fitter.node(outline, room.lines, true);
    let left_out = all.saturating_sub(fitter.rows.iter().map(characters).sum());
    (fitter.rows, fitter.has_cut.then_some(left_out.max(1)))
}

/// Of a row's name and value, without our own marks.
fn characters(row: &Row) -> usize {
    let count = |text: &str| text.chars().count();
    match row {
        Row::Call { name, tool: value } | Row::Short { name, value } => count(name) + count(value),
        Row::Long { name, lines, .. } => {
            let own = lines.iter().filter(|line| line.kind != LineKind::Gap);
            count(name) + own.map(|line| count(&line.text) + 1).sum::<usize>()
        }
        Row::LeftOut(_) => 0,
    }
}

fn all_characters(node: &Node) -> usize {
    let own = node.row.iter().map(characters);
    own.chain(node.children.iter().map(all_characters)).sum()
}

/// In UTF-16 units, as Slack counts.
fn length(text: &str) -> usize {
    text.chars().map(char::len_utf16).sum()
}

fn height(text: &str) -> usize {
    length(text).div_ceil(WIDTH).max(1)
}

fn row_cost(row: &Row) -> usize {
    let label = row.label();
    match row {
        Row::Call { tool: value, .. } | Row::Short { value, .. } => {
            (length(&label) + length(value)).div_ceil(WIDTH).max(ROW)
        }
        Row::Long { lines, .. } => {
            height(&label)
                + lines
                    .iter()
                    .map(|it| height(&it.text))
                    .sum::<usize>()
                    .max(ROW)
        }
        Row::LeftOut(_) => ROW,
    }
}

fn cost(node: &Node) -> usize {
    let parts = (node.row.iter().map(row_cost)).chain(node.children.iter().map(cost));
    *node.cost.get_or_init(|| parts.sum())
}

impl Fitter {
    fn node(&mut self, node: Node, mut room: usize, is_top: bool) {
        if cost(&node) <= room {
            return self.whole(node);
        }
        self.has_cut = true;
        if let Some(row) = node.row {
            let row = cut_row(row, room);
            room = room.saturating_sub(row_cost(&row));
            self.rows.push(row);
        }
        let mut children = node.children;
        let mut costs: Vec<_> = children.iter().map(cost).collect();
        let least = children.iter().zip(&costs).map(|(child, cost)| {
            let is_call = matches!(child.row, Some(Row::Call { .. }));
            (LEAST_SHARE + if is_call { ROW } else { 0 }).min(*cost)
        });
        let left_out = without_room(&least.collect::<Vec<_>>(), room);
        let place = left_out.start;
        costs.drain(left_out.clone());
        let left_out: Vec<_> = children.drain(left_out).collect();
        let mark = (!left_out.is_empty()).then(|| self.left_out(&left_out, node.kind, is_top));

        let share = fair_share(costs, room.saturating_sub(mark.iter().map(row_cost).sum()));
        let last = children.split_off(place);
        (children.into_iter()).for_each(|child| self.node(child, share, false));
        self.rows.extend(mark);
        (last.into_iter()).for_each(|child| self.node(child, share, false));
    }

    fn whole(&mut self, node: Node) {
        self.has_cut |= node.has_gaps;
        self.rows.extend(node.row);
        node.children
            .into_iter()
            .for_each(|child| self.whole(child));
    }

    fn left_out(&mut self, nodes: &[Node], kind: Kind, is_top: bool) -> Row {
        let noun = match kind {
            Kind::Fields => "field",
            Kind::Items => "item",
            Kind::Calls => "call",
            Kind::Files => "file",
        };
        let plural = if nodes.len() == 1 { "" } else { "s" };
        let mark = format!("… [cut: {} more {noun}{plural}]", nodes.len());
        let names = nodes.iter().flat_map(|node| {
            let tools = node.children.iter().filter(|_| node.kind == Kind::Calls);
            [node].into_iter().chain(tools).map(|it| it.name.as_str())
        });
        let names = match kind {
            Kind::Items => return Row::LeftOut(mark),
            Kind::Fields if !is_top => listed(names, WIDTH),
            // A quarter is kept back, for the tools of a batch that is among the fields.
            _ => {
                let names = listed(names, self.names - self.names / 4);
                self.names = self.names.saturating_sub(length(&names));
                names
            }
        };
        Row::LeftOut(format!("{mark} {names}").trim_end().into())
    }
}

/// The children that get no row, given the least that each needs. Those at both ends are kept.
fn without_room(least: &[usize], room: usize) -> std::ops::Range<usize> {
    if least.iter().sum::<usize>() <= room {
        return 0..0;
    }
    let (mut left_out, mut room) = (0..least.len(), room.saturating_sub(ROW));
    loop {
        let from_start = left_out.start <= least.len() - left_out.end;
        let next = match from_start {
            true => left_out.next(),
            false => left_out.next_back(),
        };
        let Some(next) = next else { return 0..0 };
        match room.checked_sub(least[next]) {
            Some(rest) => room = rest,
            None if from_start => return next..left_out.end,
            None => return left_out.start..next + 1,
        }
    }
}

/// The most that any one may have, so that together they are within `room`.
fn fair_share(mut wants: Vec<usize>, mut room: usize) -> usize {
    wants.sort_unstable();
    for (served, want) in wants.iter().enumerate() {
        let share = room / (wants.len() - served);
        if *want > share {
            return share;
        }
        room -= want;
    }
    wants.last().copied().unwrap_or(0)
}

/// Each different name once, as in `read_file ×48, drop_table`.
fn listed<'a>(names: impl Iterator<Item = &'a str>, room: usize) -> String {
    let (mut order, mut counts) = (Vec::new(), HashMap::new());
    for name in names {
        let count = counts.entry(name).or_insert(0);
        order.extend((*count == 0).then_some(name));
        *count += 1;
    }
    let lengths = order.iter().map(|name| length(name) + 2).collect();
    let longest = fair_share(lengths, room).saturating_sub(2);
    let names = order.iter().map(|name| {
        let shown = cut_middle(name, longest.clamp(SHORTEST_NAME, LONGEST_NAME));
        match counts[name] {
            1 => shown,
            count => format!("{shown} ×{count}"),
        }
    });
    cut_middle(&names.collect::<Vec<_>>().join(", "), room)
}

/// How many bytes of these characters are within `most`.
fn within(characters: impl Iterator<Item = char>, most: usize) -> usize {
    let mut used = 0;
    let kept = characters.take_while(|c| {
        used += c.len_utf16();
        used <= most
    });
    kept.map(char::len_utf8).sum()
}

fn start_of(text: &str, most: usize) -> &str {
    text[..within(text.chars(), most)].trim_end_matches(is_ignorable)
}

fn end_of(text: &str, most: usize) -> &str {
    text[text.len() - within(text.chars().rev(), most)..].trim_start_matches(is_ignorable)
}

fn cut_middle(text: &str, most: usize) -> String {
    let half = most.saturating_sub(1) / 2;
    match length(text) <= most {
        true => text.into(),
        false => format!("{}…{}", start_of(text, half), end_of(text, half)),
    }
}

fn cut_row(mut row: Row, room: usize) -> Row {
    if let Row::Call { name, .. } | Row::Short { name, .. } | Row::Long { name, .. } = &mut row {
        *name = cut_middle(name, LONGEST_NAME);
    }
    let room = room.saturating_sub(height(&row.label()));
    match &mut row {
        Row::Call { tool, .. } => *tool = cut_middle(tool, LONGEST_NAME),
        Row::Long { lines, .. } => *lines = cut_lines(std::mem::take(lines), room),
        Row::Short { .. } | Row::LeftOut(_) => {}
    }
    row
}

/// Keeps the start and the end, with a mark between them.
fn cut_lines(lines: Vec<Line>, room: usize) -> Vec<Line> {
    let room = room.max(LEAST_SHARE - 1);
    if lines.iter().map(|it| height(&it.text)).sum::<usize>() <= room {
        return lines;
    }
    let first = kept(lines.iter(), room / 2, |line, most| {
        start_of(&line.text, most).into()
    });
    let mut last = kept(
        lines.iter().rev(),
        (room - 1) / 2,
        |line, most| match line.sign() {
            Some(sign) => format!(
                "{sign}{CONTINUED}{}",
                end_of(&line.text, most.saturating_sub(2))
            ),
            None => end_of(&line.text, most).into(),
        },
    );
    last.reverse();

    let characters = |lines: &[Line]| {
        lines
            .iter()
            .map(|it| it.text.chars().count())
            .sum::<usize>()
    };
    let characters = characters(&lines).saturating_sub(characters(&first) + characters(&last));
    let mark = match lines.len().saturating_sub(first.len() + last.len()) {
        0 | 1 => format!("… [cut: {characters} characters] …"),
        count => format!("… [cut: {count} lines] …"),
    };
    let mark = Line::new(LineKind::Gap, mark);
    first.into_iter().chain([mark]).chain(last).collect()
}

/// As many lines as fit. A line is split only where much of the room would go unused.
fn kept<'a>(
    lines: impl Iterator<Item = &'a Line>,
    mut room: usize,
    part: fn(&Line, usize) -> String,
) -> Vec<Line> {
    let mut kept = Vec::new();
    for line in lines {
        match room.checked_sub(height(&line.text)) {
            Some(rest) => room = rest,
            None if kept.is_empty() || room > LEAST_SHARE => {
                let text = part(line, room * WIDTH);
                kept.push(Line { text, ..*line });
                break;
            }
            None => break,
        }
        kept.push(line.clone());
    }
    kept
}
