//! The one reader of shell lines, for routes, effects and masking.
//!
//! [`read`] lists every command that a line could run, with what is known of its words before it
//! runs. tree-sitter's bash grammar gives the structure. That grammar is made for editors and
//! guesses where bash would not, so its answer is checked, and whatever fails a check is marked as
//! doubtful. Time and memory are linear in the length of the text.

mod expand;
mod grammar;
mod loose;
mod parse;
mod plain;
mod scan;
mod scope;
mod syntax;
mod walk;
mod wrappers;

#[cfg(test)]
mod tests;

use std::ops::Range;

pub use loose::{SplitCommand, split};

#[derive(Clone, Debug, Default)]
pub struct Script {
    /// In the order in which they would run, so a substitution comes before the command that it is
    /// part of, and a wrapper before what it wraps. The body of a `for` loop over known words is
    /// here once for each word.
    pub commands: Vec<Command>,
    /// Of the outermost text, in its order. They do not overlap.
    pub quotations: Vec<Quotation>,
    /// Where the first thing starts that was not understood. The line may then run more than
    /// `commands`, which is only a best guess. Text that is not shell at all is still split into
    /// words and commands, at white space, quotes and operators.
    pub doubtful_from: Option<usize>,
    /// Whether it is only literal words in commands joined by `;`, `&&`, `||`, `|` and line breaks,
    /// with no redirection but `2>&1` and `2>/dev/null`.
    pub is_plain: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Command {
    /// The program and its arguments. Empty for a bare assignment or redirection.
    pub words: Vec<Word>,
    /// Those before the program, and those that `env`, `sudo` or `export` is given.
    pub assignments: Vec<Assignment>,
    pub redirections: Vec<Redirection>,
    /// Whether it stands for a loop or a group, to hold its redirections and its variable.
    pub is_compound: bool,
    /// The index of the command whose output this one reads.
    pub piped_from: Option<usize>,
    /// The index of the command that runs this one, such as `sudo`, `xargs` or `sh -c`.
    pub wrapped_by: Option<usize>,
    /// How many of its first words are its own, if it is a wrapper. What it runs is listed after it.
    pub own_words: Option<usize>,
    /// The folders that it may run in after any `cd`: each starts with `/`, `~`, or `.` for
    /// where the line starts. Empty if they are not known.
    pub folders: Vec<String>,
    /// The variables that it reads and that the line does not set.
    pub environment: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Word {
    /// In the original text, with its quotes, even inside a nested `sh -c` script. Empty for a
    /// word that is not written there, such as what `xargs` adds.
    pub range: Range<usize>,
    /// Without quotes and escapes, and with the variables that the line itself sets filled in.
    /// At its start, `$HOME` is `~` and `$PWD` is `.`. Any other expansion stays as it was written.
    pub text: String,
    /// Where in `text` the first part starts that is only known when the line runs.
    pub unknown_from: Option<usize>,
    /// Whether it has an unquoted `*`, `?` or `[…]`.
    pub is_pattern: bool,
    /// Whether an unknown part is unquoted, so that it may become any number of words.
    pub may_split: bool,
    /// Whether all of it is one `<(…)` or `>(…)`.
    pub is_stream: bool,
}

#[derive(Clone, Debug)]
pub struct Assignment {
    pub name: String,
    pub value: Word,
}

#[derive(Clone, Debug)]
pub struct Redirection {
    pub kind: Stream,
    /// The file, or the text of a here-document or a here-string.
    pub target: Word,
}

/// One that only joins or closes descriptors, such as `2>&1`, is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Read,
    Write,
    Append,
    /// A here-document or a here-string.
    Text,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Quotation {
    pub kind: Quote,
    /// Without the quotes. A `$(…)` in double quotes ends one quotation, and another follows it.
    pub inside: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quote {
    Single,
    Double,
    Comment,
    HereDocument,
}

/// It never fails: see [`Script::doubtful_from`].
pub fn read(text: &str) -> Script {
    walk::read(text)
}

impl Word {
    /// Its text, if all of it is known. It may still be a pattern.
    pub fn value(&self) -> Option<&str> {
        self.unknown_from.is_none().then_some(&self.text)
    }

    /// As much of the start of its text as is known.
    pub fn known_start(&self) -> &str {
        let end = self.unknown_from.unwrap_or(self.text.len());
        self.text.get(..end).unwrap_or_default()
    }
}

impl Command {
    /// The name of the program without its folder, if that is known.
    pub fn program(&self) -> Option<&str> {
        let first = self.words.first().filter(|word| !word.is_pattern)?;
        first.value()?.rsplit('/').next()
    }
}
