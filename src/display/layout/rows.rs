//! The pieces that a surface draws.

use pausegate_wire::text::is_ignorable;

/// Marks the rest of a line that we broke.
pub(super) const CONTINUED: char = '┆';

#[derive(Clone, Debug, PartialEq)]
pub enum Row {
    /// Heads the rows of one call in a batch. `name` is like `calls, 2 of 3`.
    Call { name: String, tool: String },
    /// A short value. A string has its quotes, so `"900"` differs from `900`.
    Short { name: String, value: String },
    /// A string without quotes or escapes, unless `remark` says that it is something else.
    Long {
        name: String,
        remark: Option<String>,
        lines: Vec<Line>,
    },
    /// Says how many fields or calls have no room, and names them.
    LeftOut(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub kind: LineKind,
    /// In a diff it starts with its sign.
    pub text: String,
    /// Its place in a text, from 1. The lines of a diff have their signs instead.
    pub number: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineKind {
    Plain,
    /// A line of a diff that is neither added nor removed.
    Context,
    Added,
    Removed,
    /// Our own words, in place of text that is left out.
    Gap,
}

impl Line {
    pub fn new(kind: LineKind, text: impl Into<String>) -> Self {
        let text = text.into();
        Self {
            kind,
            text,
            number: None,
        }
    }

    /// `None` outside a diff.
    pub fn sign(&self) -> Option<char> {
        match self.kind {
            LineKind::Context => Some(' '),
            LineKind::Added => Some('+'),
            LineKind::Removed => Some('-'),
            LineKind::Plain | LineKind::Gap => None,
        }
    }

    /// A diff's line in pieces of at most `width` columns, each with the sign. Any other line is
    /// one piece.
    pub fn signed_pieces(&self, width: usize) -> Vec<String> {
        let Some(sign) = self.sign() else {
            return vec![self.text.clone()];
        };
        let (mut pieces, mut rest, mut lead) = (Vec::new(), self.text.as_str(), String::new());
        loop {
            let (piece, after) =
                rest.split_at(break_in(rest, width.saturating_sub(columns(&lead))));
            pieces.push(format!("{lead}{piece}"));
            if after.is_empty() {
                return pieces;
            }
            (rest, lead) = (after, format!("{sign}{CONTINUED}"));
        }
    }
}

fn columns_of(c: char) -> usize {
    match c {
        '\t' => 8,
        '\u{2E80}'.. => 2,
        _ => 1,
    }
}

/// How wide the text is in a font of fixed width, at most.
pub fn columns(text: &str) -> usize {
    text.chars().map(columns_of).sum()
}

/// Where the first `width` columns end. A break goes before a space if one is near, so that the
/// space still shows, and never inside a joined emoji.
fn break_in(text: &str, width: usize) -> usize {
    let (mut used, mut space, mut previous) = (0, None, None);
    for (at, c) in text.char_indices() {
        if c == ' ' && used > width / 2 {
            space = Some(at);
        }
        used += columns_of(c);
        if used > width && previous.is_some_and(|it| !is_ignorable(it)) && !is_ignorable(c) {
            return space.unwrap_or(at);
        }
        previous = Some(c);
    }
    text.len()
}

impl Row {
    /// What goes before the value, such as `sql:` or `rows (a list of 900):`. Arguments that are a
    /// single value have no name.
    pub fn label(&self) -> String {
        match self {
            Self::LeftOut(text) => text.clone(),
            Self::Long {
                name,
                remark: Some(remark),
                ..
            } => format!("{name} ({remark}):").trim_start().into(),
            Self::Short { name, .. } | Self::Long { name, .. } if name.is_empty() => String::new(),
            Self::Call { name, .. } | Self::Short { name, .. } | Self::Long { name, .. } => {
                format!("{name}:")
            }
        }
    }

    pub fn text(&self, width: usize) -> String {
        const BAR: &str = "  │ ";
        let label = self.label();
        let mut lines = Vec::new();
        match self {
            Self::Call { tool, .. } => lines.extend(wrapped(&format!("▸ {label} {tool}"), width)),
            Self::Short { value, .. } => {
                lines.extend(wrapped(format!("{label} {value}").trim_start(), width));
            }
            Self::Long { lines: value, .. } => {
                lines.extend(wrapped(&label, width).filter(|it| !it.is_empty()));
                let room = width.saturating_sub(columns(BAR));
                for piece in value.iter().flat_map(|line| line.signed_pieces(room)) {
                    lines.extend(wrapped(&format!("{BAR}{piece}"), width));
                }
            }
            Self::LeftOut(_) => lines.extend(wrapped(&label, width)),
        }
        lines.join("\n")
    }
}

/// A terminal would wrap to its left edge, where the rest of a value could pass for a name.
fn wrapped(text: &str, width: usize) -> impl Iterator<Item = String> {
    let lead = format!("  {CONTINUED} ");
    let (mut lines, mut line, mut used) = (Vec::new(), String::new(), 0);
    for c in text.chars() {
        if used + columns_of(c) > width {
            lines.push(std::mem::replace(&mut line, lead.clone()));
            used = columns(&lead);
        }
        line.push(c);
        used += columns_of(c);
    }
    lines.into_iter().chain([line])
}
