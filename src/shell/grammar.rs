//! Runs tree-sitter within limits, since its recovery from errors is not linear.

use std::{cell::Cell, ops::ControlFlow};

use tree_sitter::{ParseOptions, ParseState, Parser, Tree};

const LONGEST_LINE: usize = 64 << 10;
/// An error after a pipeline costs memory with the square of the pipeline's length, in one step
/// that cannot be interrupted.
const MOST_PIPES: usize = 400;
/// The scanner keeps the terminators of open here-documents in a buffer of 1 KiB.
const MOST_HERE_DOCUMENTS: usize = 64;
/// The text is handed over in pieces this long, so that reading it again and again can be counted.
const PIECE: usize = 64;

/// `None` if the text has an error, or is past a limit.
pub fn tree(text: &str) -> Option<Tree> {
    if text.len() > LONGEST_LINE
        || text.matches('|').count() > MOST_PIPES
        || text.matches("<<").count() > MOST_HERE_DOCUMENTS
    {
        return None;
    }
    let mut parser = Parser::new();
    parser
        .set_language(&tree_sitter_bash::LANGUAGE.into())
        .ok()?;

    // The grammar fails on a lone dash before a here-document, as in `git commit -F - <<END`.
    let text = text.replace(" - <<", " _ <<");
    let reads_left = Cell::new(1000 + text.len());
    let mut read = |at: usize, _| {
        reads_left.set(reads_left.get().saturating_sub(1));
        let end = text.ceil_char_boundary(at.saturating_add(PIECE));
        let piece = text.as_bytes().get(at..end);
        piece.filter(|_| reads_left.get() > 0).unwrap_or_default()
    };
    // It is called once for each hundred steps of the parser.
    let mut rounds_left = 20 + text.len() / 8;
    let mut go_on = |state: &ParseState| {
        rounds_left = rounds_left.saturating_sub(1);
        match state.has_error() || rounds_left == 0 {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    let options = ParseOptions::new().progress_callback(&mut go_on);
    let tree = parser.parse_with_options(&mut read, None, Some(options))?;
    (reads_left.get() > 0 && !tree.root_node().has_error()).then_some(tree)
}
