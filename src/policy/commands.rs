//! The conditions' `commands()`: each command of a shell line as one text.

use cel::Value;

use super::doubt::partial;
use crate::shell::{Script, Word};

/// Testing a command that is partly known is slow, so a line with more is not looked into.
const MOST_PARTIAL: usize = 32;

/// Only the outermost commands, and only of a plain line.
pub fn plain(script: &Script) -> Option<Vec<Value>> {
    let outermost = script.commands.iter().filter(|it| it.wrapped_by.is_none());
    let written = outermost.map(|it| joined(&it.words).into());
    script.is_plain.then(|| written.collect())
}

/// Every command that the line could run. `/usr/bin/rm x` is also listed as `rm x`.
pub fn all(script: &Script) -> Option<Vec<Value>> {
    let mut listed = Vec::new();
    for command in script.commands.iter().filter(|it| !it.words.is_empty()) {
        listed.push(written(&command.words));
        if let Some(name) = command
            .program()
            .filter(|_| command.words[0].text.starts_with('/'))
        {
            let mut words = command.words.clone();
            words[0].text = name.to_owned();
            listed.push(written(&words));
        }
    }
    let partial = listed
        .iter()
        .filter(|it| matches!(it, Value::Opaque(_)))
        .count();
    (script.doubtful_from.is_none() && partial <= MOST_PARTIAL).then_some(listed)
}

fn written(words: &[Word]) -> Value {
    let is_open =
        |word: &Word| word.value().is_none() || word.is_pattern || word.text.starts_with('~');
    let Some(open) = words.iter().position(is_open) else {
        return joined(words).into();
    };
    let mut start = joined(&words[..open]);
    // A word that is all one unquoted variable may be no word at all.
    if open > 0 && !(words[open].may_split && words[open].known_start().is_empty()) {
        start.push(' ');
    }
    partial(start)
}

/// A word is in single quotes if it is empty, or holds white space or a quote.
fn joined(words: &[Word]) -> String {
    let quoted = |Word { text, .. }: &Word| match text.is_empty()
        || text.contains(|c: char| c.is_whitespace() || "'\"".contains(c))
    {
        true => format!("'{}'", text.replace('\'', r"'\''")),
        false => text.clone(),
    };
    Vec::from_iter(words.iter().map(quoted)).join(" ")
}
