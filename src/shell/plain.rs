//! What makes a line plain. Rules approve such lines by their words alone, so this may never grow.

use tree_sitter::Node;

const LONGEST_LINE: usize = 8 << 10;

pub fn may_be_plain(line: &str) -> bool {
    line.len() <= LONGEST_LINE && is_literal(line, ";&|>\n")
}

/// Whether a plain line can have this node, which is written as `text`.
pub fn allows(node: Node<'_>, text: &str) -> bool {
    match node.kind() {
        // They touch no file.
        "file_redirect" => ["2>&1", "2>/dev/null"].contains(&text),
        "command" => is_literal(text, ""),
        "command_name" => !text.contains('='),
        "&" | "|&" | ";;" | "declaration_command" | "unset_command" => false,
        kind => !kind.starts_with("variable_assignment"),
    }
}

/// Whether bash and zsh would expand nothing in `text`, and find no operators but `operators`.
fn is_literal(text: &str, operators: &str) -> bool {
    let (mut quote, mut before) = (None, ' ');
    let mut characters = text.chars().peekable();
    while let Some(c) = characters.next() {
        let is_allowed = match (quote, c) {
            (_, '\0' | '\r') => false,
            (None, '\'' | '"') => quote.replace(c).is_none(),
            (Some(open), _) if open == c => quote.take().is_some(),
            (Some('"'), '$' | '`') => false,
            (Some('"'), '\\') => characters
                .peek()
                .is_some_and(|next| !"$`\"\\\n".contains(*next)),
            (Some(_), _) => true,
            // At the start of a word, or of a value in it, these name a home folder or a program.
            (None, '~' | '^' | '=') => before.is_alphanumeric() || "~^".contains(before),
            (None, _) => c.is_alphanumeric() || " \t-_./:,+@%".contains(c) || operators.contains(c),
        };
        if !is_allowed {
            return false;
        }
        before = c;
    }
    quote.is_none()
}
