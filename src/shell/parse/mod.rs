//! Turns tree-sitter's tree into statements, and checks it against the text on the way.
//!
//! Only operators, redirections and compound commands are taken from the tree. It groups operators
//! otherwise than bash does, and splits words wrongly, so what lies between them is scanned again.
//! Every byte must be accounted for.

mod draft;

use std::{collections::HashMap, ops::Range};

use draft::Draft;
use tree_sitter::Node;

use super::{
    Quotation, Quote, grammar, loose, plain,
    scan::Source,
    syntax::{Block, Body, DEEPEST, Join, Notes, Statement},
};

const KEYWORDS: [&str; 17] = [
    "(", ")", "{", "}", "$(", "<(", ">(", "`", "if", "then", "elif", "else", "fi", "while",
    "until", "do", "done",
];

pub fn parse(text: &str) -> (Block, Notes) {
    let Some(tree) = grammar::tree(text) else {
        return loose::parse(text);
    };
    let mut parser = Parser {
        text,
        notes: Notes::default(),
        substitutions: HashMap::new(),
        read_to: 0,
        depth: 0,
    };
    parser.notes.is_plain = plain::may_be_plain(text);
    // The grammar takes the others for white space, and bash does not.
    if let Some(at) = text.find(['\0', '\r', '\u{b}', '\u{c}', '\u{feff}']) {
        parser.notes.doubt(at);
    }
    let block = parser.blocks(children(tree.root_node())).into_iter();
    parser.gap(text.len());
    (block.flatten().collect(), parser.notes)
}

struct Parser<'t, 'n> {
    text: &'t str,
    notes: Notes,
    /// By where they start.
    substitutions: HashMap<usize, Node<'n>>,
    read_to: usize,
    depth: usize,
}

fn children(node: Node<'_>) -> Vec<Node<'_>> {
    node.children(&mut node.walk()).collect()
}

impl<'t> Source<'t> for Parser<'t, '_> {
    fn text(&self) -> &'t str {
        self.text
    }

    fn notes(&mut self) -> &mut Notes {
        &mut self.notes
    }

    fn substitution(&mut self, at: usize) -> Option<(Block, usize)> {
        let node = self.substitutions.remove(&at)?;
        let written = self.text.get(at..node.end_byte())?;
        // Backquotes end at the first one, whatever is between, and their escapes are read twice.
        if let Some(inside) = written.strip_prefix('`')
            && inside.strip_suffix('`')?.contains(['`', '\\', '#'])
        {
            self.notes.doubt(at);
        }
        let outer = std::mem::replace(&mut self.read_to, at);
        let block = self.block(children(node));
        self.read_to = outer;
        Some((block, node.end_byte()))
    }
}

impl<'t, 'n> Parser<'t, 'n> {
    fn block(&mut self, nodes: Vec<Node<'n>>) -> Block {
        self.blocks(nodes).into_iter().flatten().collect()
    }

    /// A keyword ends one block and starts the next.
    fn blocks(&mut self, mut nodes: Vec<Node<'n>>) -> Vec<Block> {
        if self.depth >= DEEPEST {
            self.notes.doubt(self.read_to);
            return Vec::new();
        }
        self.depth += 1;
        let mut draft = Draft::default();
        nodes.reverse();
        while let Some(node) = nodes.pop() {
            let written = self.text.get(node.byte_range()).unwrap_or_default();
            self.notes.is_plain = self.notes.is_plain && plain::allows(node, written);
            match node.kind() {
                "list"
                | "pipeline"
                | "redirected_statement"
                | "negated_command"
                | "command"
                | "file_redirect"
                | "herestring_redirect"
                | "heredoc_redirect"
                | "do_group"
                | "elif_clause"
                | "else_clause"
                | "case_item" => {
                    nodes.extend(children(node).into_iter().rev());
                }
                "heredoc_body" => self.find_substitutions(node),
                "heredoc_end" => self.here_document(node, &mut draft),
                _ => self.item(node, &mut draft),
            }
        }
        self.end_block(&mut draft);
        self.depth -= 1;
        draft.blocks
    }

    /// Passes over what lies before `to`, and says whether that has a line break.
    fn gap(&mut self, to: usize) -> bool {
        let gap = self.text.get(self.read_to..to).unwrap_or("overlap");
        let gap = gap.replace("\\\n", "");
        if !gap.trim_matches([' ', '\t', '\n']).is_empty() {
            self.notes.doubt(self.read_to.min(to));
        }
        self.read_to = to;
        gap.contains('\n')
    }

    /// Its range without the white space that the grammar sometimes counts in.
    fn range_of(&self, node: Node<'n>) -> Range<usize> {
        let written = self.text.get(node.byte_range()).unwrap_or_default();
        node.end_byte() - written.trim_start_matches([' ', '\t', '\n']).len()..node.end_byte()
    }

    fn item(&mut self, node: Node<'n>, draft: &mut Draft<'t>) {
        let range = self.range_of(node);
        if range.is_empty() {
            return;
        }
        if self.gap(range.start) {
            if draft.here.is_some() {
                self.notes.doubt(range.start);
            }
            self.end_statement(draft, Join::End);
        }
        let written = self.text.get(range.clone()).unwrap_or_default();
        match node.kind() {
            ";" | ";;" => self.end_statement(draft, Join::End),
            "&&" => self.end_statement(draft, Join::And),
            "||" => self.end_statement(draft, Join::Or),
            "|" | "|&" => self.end_statement(draft, Join::Pipe),
            "&" => self.end_statement(draft, Join::Background),
            "!" => {
                self.expect_whole_word(&range);
                draft.statement.is_negated = true;
            }
            "comment" => {
                self.expect_word_break(range.start);
                let (kind, inside) = (Quote::Comment, range.clone());
                self.notes.quotations.push(Quotation { kind, inside });
            }
            "file_descriptor" => {
                self.expect_word_break(range.start);
                if !written.bytes().all(|c| c.is_ascii_digit()) {
                    self.notes.doubt(range.start);
                }
                self.scan_words(draft);
            }
            ">&-" | "<&-" => self.scan_words(draft),
            "<" | ">" | ">>" | ">|" | "&>" | "&>>" | ">&" | "<&" | "<<<" | "<<" | "<<-" => {
                // `{name}>file` sets a variable, and digits before an operator are its descriptor.
                let before = draft.words.clone().filter(|it| it.end == range.start);
                let before = before.and_then(|it| self.text.get(it)?.rsplit([' ', '\t']).next());
                let is_special = |it: &str| it.starts_with('{') || it.parse::<u64>().is_ok();
                self.scan_words(draft);
                if draft.operator.replace(written).is_some() || before.is_some_and(is_special) {
                    self.notes.doubt(range.start);
                }
            }
            "heredoc_start" => self.start_here_document(range.clone(), draft),
            kind if KEYWORDS.contains(&kind) => {
                if !kind.ends_with(['(', ')', '`']) {
                    self.expect_whole_word(&range);
                }
                self.end_block(draft);
            }
            "subshell"
            | "compound_statement"
            | "if_statement"
            | "while_statement"
            | "for_statement"
            | "c_style_for_statement"
            | "case_statement"
            | "function_definition" => {
                self.scan_words(draft);
                if !draft.statement.is_empty() {
                    self.notes.doubt(range.start);
                    self.end_statement(draft, Join::End);
                }
                self.notes.is_plain = false;
                self.compound(node, &mut draft.statement);
                self.gap(range.end);
            }
            _ => {
                self.find_substitutions(node);
                let start = draft.words.as_ref().map_or(range.start, |it| it.start);
                draft.words = Some(start..range.end);
            }
        }
        self.read_to = range.end;
    }

    fn expect_whole_word(&mut self, range: &Range<usize>) {
        self.expect_word_break(range.start);
        let next = self.text.as_bytes().get(range.end).unwrap_or(&b' ');
        if !b" \t\n;&|)<>".contains(next) {
            self.notes.doubt(range.start);
        }
    }

    fn expect_word_break(&mut self, at: usize) {
        let before = self.text.as_bytes().get(..at).unwrap_or_default();
        if !matches!(
            before,
            [] | [.., b' ' | b'\t' | b'\n' | b';' | b'&' | b'|' | b'(']
        ) || matches!(
            before,
            [.., b'\\', b' ' | b'\t' | b';' | b'&' | b'|' | b'(']
        ) || matches!(before, [.., c, b'\\', b'\n'] if *c != b' ')
        {
            self.notes.doubt(at);
        }
    }

    fn compound(&mut self, node: Node<'n>, statement: &mut Statement) {
        let nodes = children(node);
        let kinds: Vec<_> = nodes.iter().take(3).map(Node::kind).collect();
        statement.body = match kinds[..] {
            ["(", ..] => Body::Subshell(self.block(nodes)),
            ["{", ..] => Body::Group(self.block(nodes)),
            ["if", ..] => Body::Branches(self.blocks(nodes)),
            ["while" | "until", ..] => Body::While(self.block(nodes)),
            ["for", "variable_name", "in"] => {
                let name = self.text.get(nodes[1].byte_range()).unwrap_or_default();
                self.read_to = nodes[2].end_byte();
                let mut blocks = self.blocks(nodes[3..].to_vec());
                let body = blocks.pop().unwrap_or_default();
                let heads = blocks.into_iter().flatten();
                statement.words = heads.flat_map(|head| head.words).collect();
                if statement.words.is_empty() {
                    self.notes.doubt(node.start_byte());
                }
                Body::For(name.to_owned(), body)
            }
            _ => {
                self.notes.doubt(node.start_byte());
                Body::Branches(self.blocks(nodes))
            }
        };
    }

    /// Notes the outermost substitutions in a node.
    fn find_substitutions(&mut self, node: Node<'n>) {
        let mut nodes = vec![node];
        while let Some(node) = nodes.pop() {
            match node.kind() {
                "command_substitution" | "process_substitution" => {
                    self.substitutions.insert(self.range_of(node).start, node);
                }
                _ if node.child_count() > 0 => nodes.extend(children(node)),
                _ => {}
            }
        }
    }
}
