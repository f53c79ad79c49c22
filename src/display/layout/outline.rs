//! Turns arguments into rows, grouped as they nest, before any are cut.

use std::{cell::OnceCell, collections::HashMap};

use pausegate_wire::{
    json::{Raw, Tree},
    text::{mixed_scripts_mark, readable, readable_line, shortened},
};

use super::{
    diff::{self, Diff},
    quoted::{self, Piece},
    rows::{Line, LineKind, Row},
};
use crate::masking::MASK;

/// A value up to this long stands beside its name.
const LONGEST_SHORT: usize = 48;
/// Of the path before a nested field's own name. The limit keeps the size linear.
const LONGEST_PATH: usize = 60;

/// It has no quotes around it, so no value can pass for it.
const CHANGED_SECRET: &str = "[masked] → a different secret";

/// The fields of a file edit, without case or punctuation, and whether they can only mean that.
/// `before` and `after` may be two dates, so they need several lines or a file's name beside them.
const EDIT_FIELDS: [(&str, &str, bool); 11] = [
    ("oldstring", "newstring", true),
    ("oldstr", "newstr", true),
    ("oldtext", "newtext", true),
    ("oldcontent", "newcontent", true),
    ("oldsource", "newsource", true),
    ("oldcode", "newcode", true),
    ("before", "after", false),
    ("old", "new", false),
    ("original", "modified", false),
    ("original", "updated", false),
    ("search", "replace", false),
];
const FILE_FIELDS: [&str; 4] = ["path", "file", "filepath", "filename"];

/// The fields of one call in a batch.
const TOOL_FIELDS: [&str; 4] = ["name", "tool", "toolname", "action"];
const ARGUMENT_FIELDS: [&str; 6] = [
    "args",
    "arguments",
    "input",
    "toolinput",
    "params",
    "parameters",
];

pub struct Node {
    /// What it is called if there is no room for more.
    pub name: String,
    pub row: Option<Row>,
    pub children: Vec<Node>,
    pub kind: Kind,
    /// Whether its row leaves unchanged text out.
    pub has_gaps: bool,
    /// The room that all of it needs. It is kept, since each level above asks for it.
    pub cost: OnceCell<usize>,
}

/// What a node's children are.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Fields,
    Items,
    Calls,
    Files,
}

impl Node {
    fn group(name: &str, kind: Kind, children: Vec<Self>) -> Self {
        Self {
            name: name.into(),
            row: None,
            children,
            kind,
            has_gaps: false,
            cost: OnceCell::new(),
        }
    }

    fn leaf(name: &str, row: Row) -> Self {
        Self {
            row: Some(row),
            ..Self::group(name, Kind::Fields, Vec::new())
        }
    }

    fn short(name: &str, value: String) -> Self {
        let row = Row::Short {
            name: name.into(),
            value,
        };
        Self::leaf(name, row)
    }

    fn long(name: &str, remark: Option<String>, lines: Vec<Line>) -> Self {
        let row = Row::Long {
            name: name.into(),
            remark,
            lines,
        };
        Self::leaf(name, row)
    }

    fn diff(name: &str, diff: Diff) -> Self {
        let remark = (diff.is_unsure).then(|| "a line with ? may differ under its mask".into());
        Self {
            has_gaps: diff.has_gaps,
            ..Self::long(name, remark, diff.lines)
        }
    }
}

type Members = Vec<(String, Tree)>;

fn is_one_of(name: &str, list: &[&str]) -> bool {
    let letters = name.chars().filter(|c| !"_-".contains(*c));
    let letters = letters.map(|c| c.to_ascii_lowercase());
    list.iter().any(|it| it.chars().eq(letters.clone()))
}

/// A name with anything odd in it is quoted, so that it cannot pass for a path or for two fields.
pub fn field_name(name: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-$@".contains(c);
    let shown = match !name.is_empty() && name.chars().all(is_plain) {
        true => readable_line(name),
        false => readable_line(Raw::of(&name).get()),
    };
    shown + &mixed_scripts_mark(name).unwrap_or_default()
}

fn path(parent: &str, name: &str) -> String {
    match parent {
        "" => field_name(name),
        _ => format!("{}.{}", shortened(parent, LONGEST_PATH), field_name(name)),
    }
}

fn item_path(parent: &str, index: usize) -> String {
    format!("{}[{index}]", shortened(parent, LONGEST_PATH))
}

pub fn of_arguments(args: Tree, context: usize) -> Node {
    match args {
        Tree::Array(items) if is_batch(&items) => batch("", items, context),
        Tree::Object(members) if !members.is_empty() => {
            // They go last, so that no other field seems to belong to their last call.
            let (batches, others): (Members, Members) = (members.into_iter())
                .partition(|(_, value)| matches!(value, Tree::Array(items) if is_batch(items)));
            let mut children = fields("", others, context);
            for (name, value) in batches {
                if let Tree::Array(items) = value {
                    children.push(batch(&field_name(&name), items, context));
                }
            }
            Node::group("", Kind::Fields, children)
        }
        other => node("", other, context),
    }
}

fn node(name: &str, value: Tree, context: usize) -> Node {
    match value {
        Tree::Text(text) if name.ends_with("command") => command_node(name, &text),
        Tree::Text(text) => text_node(name, &text),
        Tree::Literal(number) if number.get().len() > LONGEST_SHORT => {
            let line = Line::new(LineKind::Plain, number.get());
            Node::long(name, Some("a number".into()), vec![line])
        }
        Tree::Object(members) if !members.is_empty() => {
            Node::group(name, Kind::Fields, fields(name, members, context))
        }
        Tree::Array(items) => list(name, items, context),
        other => Node::short(name, Raw::of(&other).get().into()),
    }
}

fn command_node(name: &str, text: &str) -> Node {
    let Some(pieces) = quoted::pieces(text) else {
        return text_node(name, text);
    };
    let short_name = shortened(name, LONGEST_PATH);
    let rows = pieces.iter().enumerate().map(|(index, piece)| match piece {
        Piece::Written(words) if index == 0 => text_node(name, words),
        Piece::Written(words) => text_node(&format!("{short_name}, continued"), words),
        Piece::Argument(number, text) => {
            text_node(&format!("{short_name}, argument {number}"), text)
        }
    });
    Node::group(name, Kind::Fields, rows.collect())
}

fn text_node(name: &str, text: &str) -> Node {
    let shown = readable(text);
    if !shown.contains(['\n', '"']) && shown.chars().count() <= LONGEST_SHORT {
        return Node::short(name, format!("\"{shown}\""));
    }
    if text.chars().take(LONGEST_SHORT).count() < LONGEST_SHORT && text.trim().is_empty() {
        return Node::short(name, format!("\"{}\"", readable_line(text)));
    }
    let is_crlf = text.contains('\n') && diff::has_only_crlf(text);
    let remark = is_crlf.then(|| "lines end in CR LF".to_owned());
    let end = if is_crlf { "\r\n" } else { "\n" };
    let lines: Vec<_> = text.split_terminator(end).collect();
    let Some(parts) = diff::patch_parts(&lines) else {
        return Node::long(name, remark, numbered(&lines));
    };
    let (count, short_name) = (parts.len(), shortened(name, LONGEST_PATH));
    let files = (1..).zip(parts).map(|(number, part)| {
        let name = match count {
            1 => name.into(),
            _ => format!("{short_name}, file {number} of {count}"),
        };
        Node {
            name: part.header,
            ..Node::long(&name, remark.clone(), part.lines)
        }
    });
    Node::group(name, Kind::Files, files.collect())
}

/// Each line has the number that it has in `source`, also after blank lines that were collapsed.
fn numbered(source: &[&str]) -> Vec<Line> {
    let (shown, mut passed) = (readable(&source.join("\n")), 0);
    let lines = shown.split('\n').map(|text| {
        // The agent can write the same words, and then they are one line like any other.
        let is_ours = source.get(passed) != Some(&text);
        let count = (text.strip_prefix('[')).and_then(|it| it.strip_suffix(" blank lines]"));
        let blanks = count.filter(|_| is_ours).and_then(|it| it.parse().ok());
        passed += blanks.unwrap_or(1);
        match blanks {
            Some(_) => Line::new(LineKind::Gap, text),
            None => Line {
                number: Some(passed),
                ..Line::new(LineKind::Plain, text)
            },
        }
    });
    lines.collect()
}

/// Plain values share a line. Any other list gives each item a row.
fn list(name: &str, items: Vec<Tree>, context: usize) -> Node {
    let plain = items.iter().map(|item| match item {
        Tree::Literal(literal) => Some(literal.get().to_owned()),
        Tree::Text(text) if !text.contains(['\n', '"', '\\']) => Some(format!("\"{text}\"")),
        _ => None,
    });
    let Some(plain) = plain.collect::<Option<Vec<_>>>() else {
        let items = items.into_iter().enumerate();
        let items = items.map(|(index, item)| node(&item_path(name, index), item, context));
        return Node::group(name, Kind::Items, items.collect());
    };
    let shown = readable(&format!("[{}]", plain.join(", ")));
    if shown.chars().count() <= LONGEST_SHORT {
        return Node::short(name, shown);
    }
    let remark = format!("a list of {}", items.len());
    Node::long(name, Some(remark), vec![Line::new(LineKind::Plain, shown)])
}

fn fields(parent: &str, members: Members, context: usize) -> Vec<Node> {
    let edit = edit_in(parent, &members, context);
    let (places, mut edit) = edit.unzip();
    let nodes = members.into_iter().enumerate();
    let nodes = nodes.filter_map(|(index, (name, value))| match places {
        Some(places) if places.contains(&index) => edit.take(),
        _ => Some(node(&path(parent, &name), value, context)),
    });
    nodes.collect()
}

/// The places of two fields that are a text before and after, and their diff.
fn edit_in(parent: &str, members: &Members, context: usize) -> Option<([usize; 2], Node)> {
    let find = |wanted: &str| {
        let mut members = members.iter().enumerate();
        members.find_map(|(index, (name, value))| match value {
            Tree::Text(text) if is_one_of(name, &[wanted]) => Some((index, name, text)),
            _ => None,
        })
    };
    EDIT_FIELDS.iter().find_map(|(old, new, is_certain)| {
        let ((first, old_name, old), (second, new_name, new)) = (find(old)?, find(new)?);
        let is_edit = *is_certain
            || old.contains('\n')
            || new.contains('\n')
            || members
                .iter()
                .any(|(name, _)| is_one_of(name, &FILE_FIELDS));
        // Texts that are equal once masked may differ in a secret, which the diff then marks.
        (is_edit && (old != new || old.contains(MASK))).then(|| {
            let name = format!("{} → {}", path(parent, old_name), field_name(new_name));
            let diff = diff::between(old, new, context);
            ([first, second], Node::diff(&name, diff))
        })
    })
}

/// The place of the field that names the tool, and that name, if these are the fields of a call.
fn tool_in(members: &Members) -> Option<(usize, &str)> {
    let mut names = members.iter().map(|(name, _)| name);
    let has_arguments = names.any(|name| is_one_of(name, &ARGUMENT_FIELDS));
    let mut tools = members.iter().enumerate();
    tools.find_map(|(index, (name, value))| match value {
        Tree::Text(tool) if has_arguments && is_one_of(name, &TOOL_FIELDS) => {
            Some((index, &**tool))
        }
        _ => None,
    })
}

/// The tool of a call, which OpenAI's form has one level down.
fn tool_of(item: &Tree) -> Option<&str> {
    let Tree::Object(members) = item else {
        return None;
    };
    let nested = || match members.iter().find(|(name, _)| name == "function")? {
        (_, Tree::Object(function)) => tool_in(function),
        _ => None,
    };
    tool_in(members).or_else(nested).map(|(_, tool)| tool)
}

fn is_batch(items: &[Tree]) -> bool {
    items.iter().any(|item| tool_of(item).is_some())
}

fn batch(name: &str, items: Vec<Tree>, context: usize) -> Node {
    let (count, name) = (items.len(), shortened(name, LONGEST_PATH));
    let calls = items.into_iter().enumerate().map(|(index, item)| {
        let tool = tool_of(&item).map_or("(no tool is named)".into(), readable_line);
        let children = match item {
            Tree::Object(members) => call_fields(members, context),
            other => vec![node("", other, context)],
        };
        let row = Row::Call {
            name: match &*name {
                "" => format!("Call {} of {count}", index + 1),
                name => format!("{name}, {} of {count}", index + 1),
            },
            tool: tool.clone(),
        };
        Node {
            row: Some(row),
            ..Node::group(&tool, Kind::Fields, children)
        }
    });
    Node::group(&name, Kind::Calls, calls.collect())
}

/// Where a call has only its tool and its arguments, those go by their own names.
fn call_fields(mut members: Members, context: usize) -> Vec<Node> {
    if let Some((index, _)) = tool_in(&members) {
        members.remove(index);
        if let [(_, Tree::Object(arguments))] = &mut members[..] {
            members = std::mem::take(arguments);
        }
    }
    fields("", members, context)
}

pub fn of_changes(before: &Tree, after: &Tree, secrets: &[String], context: usize) -> Node {
    let changed = |field: &String| Node::short(&readable_line(field), CHANGED_SECRET.into());
    let mut changes = Vec::from_iter(secrets.iter().map(changed));
    add_changes("", [Some(before), Some(after)], context, &mut changes);
    // The unchanged text is in the arguments, which are shown beside the changes.
    changes
        .iter_mut()
        .for_each(|change| change.has_gaps = false);
    Node::group("", Kind::Fields, changes)
}

fn add_changes(name: &str, sides: [Option<&Tree>; 2], context: usize, changes: &mut Vec<Node>) {
    match sides {
        [Some(Tree::Object(before)), Some(Tree::Object(after))] => {
            let mut old: HashMap<_, _> = before.iter().map(|(key, value)| (key, value)).collect();
            for (key, new) in after {
                add_changes(
                    &path(name, key),
                    [old.remove(key), Some(new)],
                    context,
                    changes,
                );
            }
            for (key, gone) in before.iter().filter(|(key, _)| old.contains_key(key)) {
                add_changes(&path(name, key), [Some(gone), None], context, changes);
            }
        }
        [Some(Tree::Array(before)), Some(Tree::Array(after))] if before.len() == after.len() => {
            for (index, (old, new)) in before.iter().zip(after).enumerate() {
                add_changes(
                    &item_path(name, index),
                    [Some(old), Some(new)],
                    context,
                    changes,
                );
            }
        }
        [before, after] if before == after => {}
        [Some(Tree::Text(before)), Some(Tree::Text(after))] => {
            changes.push(Node::diff(name, diff::between(before, after, context)));
        }
        _ => {
            let [before, after] = sides.map(|side| side.map(as_lines).unwrap_or_default());
            changes.push(Node::diff(name, diff::between(&before, &after, context)));
        }
    }
}

/// As JSON, with a line for each item of a list.
fn as_lines(value: &Tree) -> String {
    let json = |value: &Tree| Raw::of(value).get().to_owned();
    match value {
        Tree::Array(items) if !items.is_empty() => {
            let items: Vec<_> = items.iter().map(json).collect();
            format!("[\n  {}\n]", items.join("\n  "))
        }
        other => json(other),
    }
}
