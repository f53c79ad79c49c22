//! Every value of a Kubernetes Secret is secret, whatever it is called. This finds them in text.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    runnable::{before_command, reads_as_command},
    values, work,
};

/// The fields of a Secret that hold its values.
pub const DATA_FIELDS: &str = "data stringData string_data binaryData";

static MENTION: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"kind\\*["']?\s*[:=]\s*\\*["']?Secret(?-u:\b)|patch secrets?[ /]|kubernetes_secret|V1Secret"#,
    )
});

/// The start of the values in JSON, in YAML's flow style, in Terraform or in Python.
static OPENING: LazyLock<Regex> = LazyLock::new(|| {
    let fields = DATA_FIELDS.replace(' ', "|");
    pattern(&format!(r#"(?-u:\b)(?:{fields})\\*["']?\s*[:=]\s*\{{"#))
});

/// The next name and value between those braces.
static MEMBER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"^[\s,]*\\*["']?[A-Za-z0-9_.-]+\\*["']?\s*[:=]\s*(?:\\"([^"\n]*)\\"|"((?:[^"\\\n]|\\.)*)"|'([^'\n]*)'|([^\s,}"';&|<>]+))"#,
    )
});

static JSON_PATCH: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#""/(?:data|stringData)/[A-Za-z0-9_.-]+\\*",\s*\\*"value\\*":\s*\\*"([^"\\\n]*)"#)
});

pub fn secret_values(text: &str) -> Vec<Range<usize>> {
    if !MENTION.is_match(text) {
        return Vec::new();
    }
    work::count(text.len());
    let mut found = in_yaml(text);
    let mut at = 0;
    while let Some(opening) = OPENING.find_at(text, at) {
        at = opening.end();
        while let Some(member) = MEMBER.captures(&text[at..]) {
            let value = member.iter().flatten().last().map(|it| it.range());
            found.extend(value.map(|it| at + it.start..at + it.end));
            at += member.get_match().end();
        }
    }
    let patches = JSON_PATCH.captures_iter(text);
    found.extend(patches.filter_map(|it| Some(it.get(1)?.range())));

    // A script can be made to look like a manifest, so what reads as a command stays in sight.
    let hidden = found.into_iter().filter_map(|range| {
        let value = &text[range.clone()];
        let value = &value[..before_command(value)];
        let is_secret = !reads_as_command(value) && !values::is_reference(value);
        is_secret.then(|| range.start..range.start + value.len())
    });
    hidden.collect()
}

/// A mapping of YAML that has not ended yet. Its `kind` may come after its values.
#[derive(Default)]
struct Mapping {
    indent: usize,
    is_secret: bool,
    is_in_data: bool,
    /// The indentation of the names under `data`.
    names_at: Option<usize>,
    values: Vec<Range<usize>>,
}

fn in_yaml(text: &str) -> Vec<Range<usize>> {
    let (mut found, mut open, mut end) = (Vec::new(), Vec::<Mapping>::new(), 0);
    for line in text.split_inclusive('\n').chain(["---"]) {
        let start = end;
        end += line.len();
        // A diff's sign and a list's dash count as indentation.
        let content = line.trim_start_matches([' ', '\t', '+', '-']);
        let (indent, content) = (line.len() - content.len(), content.trim_end());
        let ends_document = content.is_empty() && line.contains("---");
        if content.is_empty() && !ends_document {
            continue;
        }
        if let Some(mapping) = open
            .last_mut()
            .filter(|it| it.is_in_data && indent > it.indent)
            && !ends_document
        {
            let is_named = indent <= *mapping.names_at.get_or_insert(indent);
            let value = value_in(content, is_named);
            let at = start + indent;
            mapping.values.push(at + value.start..at + value.end);
            continue;
        }
        if content.starts_with('#') {
            continue;
        }
        let starts_item = line.get(1..indent).is_some_and(|it| it.ends_with("- "))
            || line.starts_with("- ") && indent == 2;
        let has_ended = |it: &mut Mapping| {
            ends_document || it.indent > indent || (it.indent == indent && starts_item)
        };
        while let Some(mapping) = open.pop_if(has_ended) {
            found.extend(mapping.values.into_iter().filter(|_| mapping.is_secret));
        }
        if open.last().is_none_or(|it| it.indent < indent) {
            open.push(Mapping {
                indent,
                ..Mapping::default()
            });
        }
        if let Some(mapping) = open.last_mut() {
            let (name, _) = content.split_once(':').unwrap_or_default();
            let value = &content[value_in(content, true)];
            // The first line of a quoted manifest has the command before it.
            let name = name.rsplit(['"', '\'']).next().unwrap_or(name);
            mapping.is_secret |= name == "kind" && value.trim_end_matches(['"', '\'']) == "Secret";
            mapping.is_in_data = DATA_FIELDS.split(' ').any(|it| it == name);
            mapping.names_at = None;
        }
    }
    found
}

/// Where the value is in `name: "value" # comment`, or in a line that continues one.
fn value_in(content: &str, is_named: bool) -> Range<usize> {
    if !is_named {
        return 0..content.len();
    }
    let Some((_, value)) = content.split_once(": ") else {
        return 0..0;
    };
    let value = value.trim_start();
    let start = content.len() - value.len();
    match value.chars().next() {
        Some('|' | '>') => 0..0,
        Some(quote @ ('"' | '\'')) => {
            start + 1
                ..value[1..]
                    .rfind(quote)
                    .map_or(content.len(), |end| start + 1 + end)
        }
        _ => {
            let ends = [" #", "' |", "\" |", "' >", "\" >"].map(|it| value.find(it));
            start..start + ends.into_iter().flatten().min().unwrap_or(value.len())
        }
    }
}
