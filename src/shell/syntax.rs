//! A line as it is written, before anything is expanded.

use std::ops::Range;

use super::{Quotation, Stream};

/// Substitutions, groups and wrappers nest no deeper than this, which bounds the stack.
pub const DEEPEST: usize = 24;

pub type Block = Vec<Statement>;

#[derive(Debug, Default)]
pub struct Statement {
    pub body: Body,
    /// A simple command's assignments and words, or what a `for` loop goes over.
    pub words: Vec<Written>,
    pub redirections: Vec<(Stream, Written)>,
    pub is_negated: bool,
    /// What follows it.
    pub join: Join,
}

#[derive(Debug, Default)]
pub enum Body {
    #[default]
    Simple,
    Subshell(Block),
    Group(Block),
    /// Each of them may or may not run.
    Branches(Vec<Block>),
    For(String, Block),
    While(Block),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Join {
    #[default]
    End,
    And,
    Or,
    Pipe,
    Background,
}

/// One word.
#[derive(Debug, Default)]
pub struct Written {
    pub range: Range<usize>,
    pub parts: Vec<Part>,
}

#[derive(Debug)]
pub struct Part {
    pub range: Range<usize>,
    pub is_quoted: bool,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Literal,
    /// Such as the line break that `$'\n'` stands for.
    Escape(char),
    /// `$NAME` or `${NAME}`.
    Variable(Range<usize>),
    /// Something made from a variable, such as `${NAME%.rs}`.
    Derived(Range<usize>),
    Substitution(Block),
    Unknown,
}

/// What is noted on the way through a text.
#[derive(Debug, Default)]
pub struct Notes {
    pub quotations: Vec<Quotation>,
    pub doubtful_from: Option<usize>,
    pub is_plain: bool,
}

impl Notes {
    pub fn doubt(&mut self, at: usize) {
        self.doubtful_from = Some(self.doubtful_from.map_or(at, |first| first.min(at)));
    }
}

impl Statement {
    pub fn is_empty(&self) -> bool {
        matches!(self.body, Body::Simple) && self.words.is_empty() && self.redirections.is_empty()
    }
}

/// Where the body of a here-document that starts at `from` ends, and where its last line does.
pub fn here_document(
    text: &str,
    from: usize,
    terminator: &str,
    strips_tabs: bool,
) -> Option<(usize, usize)> {
    let mut at = from;
    for line in text.get(from..)?.split('\n') {
        let bare = match strips_tabs {
            true => line.trim_start_matches('\t'),
            false => line,
        };
        if bare == terminator {
            return Some((at, at + line.len()));
        }
        at += line.len() + 1;
    }
    None
}
