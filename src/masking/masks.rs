//! Where the masks in a JSON value are. A pause keeps these, so that what was hidden once stays
//! hidden whatever later edits and reloads do to the names around it.

use std::ops::Range;

use pausegate_wire::json::{Raw, Tree};
use serde::{Deserialize, Serialize};

use super::{MASK, work};

/// A node, and the bytes of its text that are hidden; with no bytes, the whole node is. Nodes are
/// counted in the order of writing: each value, and each member's name just before its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Mask(usize, Option<(usize, usize)>);

/// It holds places only, and no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Masks(Vec<Mask>);

/// What is under one mask.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct MaskedValue {
    /// Such as `args.env.DB_PASSWORD` or `args.argv[2]`.
    pub field: String,
    pub value: String,
}

/// How many nodes a value has, itself included.
pub(super) fn size(tree: &Tree) -> usize {
    1 + match tree {
        Tree::Object(members) => members.iter().map(|(_, value)| 1 + size(value)).sum(),
        Tree::Array(items) => items.iter().map(size).sum(),
        _ => 0,
    }
}

/// Puts a mask over each range, and one over those that overlap or touch.
pub(super) fn cover(text: &str, ranges: Vec<Range<usize>>) -> String {
    let (mut masked, mut done) = (String::new(), 0);
    for range in merged(ranges) {
        // Stored ranges fit their text. If one ever does not, nothing of the text is shown.
        let Some(between) = text.get(done..range.start) else {
            return MASK.into();
        };
        masked.extend([between, MASK]);
        done = range.end;
    }
    masked + text.get(done..).unwrap_or_default()
}

pub(super) fn merged(mut ranges: Vec<Range<usize>>) -> Vec<Range<usize>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

impl Masks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add_whole(&mut self, node: usize) {
        self.0.push(Mask(node, None));
    }

    pub(super) fn add(&mut self, node: usize, ranges: Vec<Range<usize>>) {
        let ranges = merged(ranges).into_iter();
        (self.0).extend(ranges.map(|it| Mask(node, Some((it.start, it.end)))));
    }

    /// The masks of both, in order.
    pub fn and(mut self, other: &Self) -> Self {
        self.0.extend(&other.0);
        self.0.sort_unstable();
        self.0.dedup();
        self
    }

    fn at(&self, node: usize) -> &[Mask] {
        let rest = &self.0[self.0.partition_point(|mask| mask.0 < node)..];
        &rest[..rest.partition_point(|mask| mask.0 == node)]
    }

    fn is_whole(&self, node: usize) -> bool {
        self.at(node).first().is_some_and(|mask| mask.1.is_none())
    }

    pub(super) fn ranges(&self, node: usize) -> Vec<Range<usize>> {
        let ranges = self.at(node).iter().filter_map(|mask| mask.1);
        merged(ranges.map(|(start, end)| start..end).collect())
    }

    /// The very same bytes where there is nothing to hide.
    pub fn apply(&self, value: &Raw) -> Raw {
        match self.is_empty() {
            true => value.clone(),
            false => {
                work::without_blocking(value.get().len(), || Raw::of(&self.applied(value.tree())))
            }
        }
    }

    pub(super) fn applied(&self, mut tree: Tree) -> Tree {
        self.visit(&mut tree, &mut 0, &mut String::new(), &mut |_, _| {});
        tree
    }

    /// What the masks hide in `value`, which is called `name`.
    pub fn values(&self, name: &str, value: &Raw) -> Vec<MaskedValue> {
        let mut values = Vec::new();
        if !self.is_empty() {
            let mut note = |field: &str, value: &str| {
                let field = pausegate_wire::text::shortened(field, 200).into();
                let value = value.into();
                values.push(MaskedValue { field, value });
            };
            self.visit(&mut value.tree(), &mut 0, &mut name.into(), &mut note);
        }
        values
    }

    /// The same without the names of the fields.
    pub(super) fn hidden(&self, value: &Raw) -> Vec<String> {
        let mut hidden = Vec::new();
        let mut note = |_: &str, value: &str| hidden.push(value.into());
        self.visit(&mut value.tree(), &mut 0, &mut String::new(), &mut note);
        hidden
    }

    /// Adds the masks that `other` has on `nodes`, for a copy of those that starts at `to`.
    pub(super) fn copy(&mut self, other: &Self, nodes: Range<usize>, to: usize) {
        let rest = &other.0[other.0.partition_point(|mask| mask.0 < nodes.start)..];
        let masks = rest.iter().take_while(|mask| mask.0 < nodes.end);
        (self.0).extend(masks.map(|mask| Mask(mask.0 - nodes.start + to, mask.1)));
    }

    /// Masks the tree, and tells `note` the path and the text of all that it hides.
    fn visit(
        &self,
        tree: &mut Tree,
        next: &mut usize,
        path: &mut String,
        note: &mut impl FnMut(&str, &str),
    ) {
        if self.is_whole(*next) {
            *next += size(tree);
            return match std::mem::replace(tree, Tree::Text(MASK.into())) {
                Tree::Text(text) => note(path, &text),
                other => note(path, Raw::of(&other).get()),
            };
        }
        let length = path.len();
        match tree {
            Tree::Text(text) => self.visit_text(text, next, path, note),
            Tree::Literal(_) => *next += 1,
            Tree::Array(items) => {
                *next += 1;
                for (index, item) in items.iter_mut().enumerate() {
                    *path += &format!("[{index}]");
                    self.visit(item, next, path, note);
                    path.truncate(length);
                }
            }
            Tree::Object(members) => {
                *next += 1;
                for (name, value) in members {
                    self.visit_text(name, next, path, note);
                    path.extend([".", name]);
                    self.visit(value, next, path, note);
                    path.truncate(length);
                }
            }
        }
    }

    fn visit_text(
        &self,
        text: &mut String,
        next: &mut usize,
        path: &str,
        note: &mut impl FnMut(&str, &str),
    ) {
        let ranges = self.ranges(*next);
        *next += 1;
        if !ranges.is_empty() {
            // One secret is in several pieces where a shell's quotes change within it.
            let is_splice = |a: &Range<usize>, b: &Range<usize>| {
                matches!(text.get(a.end..b.start), Some("'\"" | "\"'"))
            };
            for pieces in ranges.chunk_by(is_splice) {
                let pieces = pieces.iter().filter_map(|it| text.get(it.clone()));
                note(path, &String::from_iter(pieces));
            }
            *text = cover(text, ranges);
        }
    }
}
