//! Arguments as a person reads them: fields by name, text with its real lines, and edits as diffs.
//!
//! A surface draws each [`Row`] in its own way, and keeps names apart from values, so that no value
//! can pass for a field. All the text in a row is [`readable`](pausegate_wire::text::readable) already.

mod diff;
mod fit;
mod outline;
mod quoted;
mod rows;
#[cfg(test)]
mod tests;

pub use fit::Room;
pub use outline::field_name;
use pausegate_wire::json::Raw;
pub use rows::{Line, LineKind, Row, columns};

#[derive(Debug, Default)]
pub struct Layout {
    pub rows: Vec<Row>,
    /// Whether anything was left out. Each such place has a mark too.
    pub has_cut: bool,
    /// How many characters were cut. The unchanged text that a diff passes over is not counted.
    pub left_out: usize,
}

impl Layout {
    /// `args` must be masked already.
    pub fn of(args: &Raw, room: Room) -> Self {
        Self::fitted(outline::of_arguments(args.tree(), room.context), room)
    }

    /// What an approver changed. `secrets` are the fields that changed under a mask.
    pub fn of_edit(before: &Raw, after: &Raw, secrets: &[String], room: Room) -> Self {
        let changes = outline::of_changes(&before.tree(), &after.tree(), secrets, room.context);
        Self::fitted(changes, room)
    }

    fn fitted(outline: outline::Node, room: Room) -> Self {
        let (rows, left_out) = fit::fit(outline, room);
        Self {
            rows,
            has_cut: left_out.is_some(),
            left_out: left_out.unwrap_or(0),
        }
    }

    /// As plain text. Each line of a value starts with a bar, also where it wraps at `width`.
    pub fn text(&self, width: usize) -> String {
        let rows: Vec<_> = self.rows.iter().map(|row| row.text(width)).collect();
        rows.join("\n")
    }
}
