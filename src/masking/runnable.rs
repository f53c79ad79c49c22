//! Whether a piece of text could be something that runs, which a mask must not hide.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{names::is_among, random::is_scrambled, work};

/// What a shell reads as the end of a command, a redirection or a subshell.
pub const OPERATORS: [char; 7] = [';', '&', '|', '<', '>', '(', ')'];

/// Programs and statements that nobody would take for a part of a password.
const COMMANDS: &str = "rm curl wget sh bash zsh sudo eval exec reboot shutdown halt poweroff \
                        kubectl terraform python python3 perl node drop delete truncate update \
                        insert grant alter";

/// A substitution, or an operator and then something that reads as a command or a statement.
static COMMAND: LazyLock<Regex> = LazyLock::new(|| {
    let commands = COMMANDS.replace(' ', "|");
    pattern(&format!(
        r"\$\(|`[^`]+`|['\x22)]*[ \t]*[;&|\n]+[ \t]*(?:(?i-u:{commands})(?:[ \t\n;&|/$]|$)|[A-Za-z0-9_./]+[ \t]+[-/~])"
    ))
});

static VARIABLE: LazyLock<Regex> = LazyLock::new(|| pattern(r"^\$(?:[({\[@*]|[A-Z_]{3})"));

static EMPTY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"\$(?:[A-Za-z0-9_]+|[!@*])|\(\).*|\)[^(]*$"));

/// Whether the text starts with a substitution, or with a variable that is named as people do.
pub fn is_variable(text: &str) -> bool {
    VARIABLE.is_match(text)
}

/// How much of a value comes before the first command in it.
pub fn before_command(value: &str) -> usize {
    work::count(value.len());
    COMMAND.find(value).map_or(value.len(), |it| it.start())
}

/// Whether a line starts with a well-known command, or has a flag or a path after a blank.
pub fn reads_as_command(line: &str) -> bool {
    let mut words = line.split_whitespace();
    let is_argument = |word: &str| word.len() > 1 && word.starts_with(['-', '/', '~']);
    (words.next()).is_some_and(|it| is_among(it, COMMANDS) || it.starts_with("./"))
        || words.any(is_argument)
}

/// Whether a word could name a program or a file.
pub fn could_run(word: &str) -> bool {
    let has = |test: fn(&u8) -> bool| word.as_bytes().iter().any(test);
    let is_odd = word.contains(['!', '#', '%', '^', '+', '=', '@', '(', ')'])
        || (has(u8::is_ascii_digit) && has(u8::is_ascii_uppercase) && !word.contains('.'))
        || is_scrambled(word);
    !is_odd || word.contains(['/', '\\']) || word.starts_with('.') || VARIABLE.is_match(word)
}

/// How much of a word that has operators in it can be one password, such as `ab-#c(d&9X`. It ends
/// where a shell could make something of the rest. The word must be the last of its command, since
/// a hidden operator would otherwise change whose arguments the next words are.
///
/// With `has_pairs`, as in a query string, `&name=` starts another pair.
pub fn password_length(word: &str, has_pairs: bool) -> usize {
    let mut is_open = false;
    let end = word.char_indices().find(|&(at, c)| {
        let (before, after) = (&word[..at], &word[at + c.len_utf8()..]);
        let is_pair = |rest: &str| {
            let name = rest.split_once('=').map_or("", |(name, _)| name);
            let is_name = name
                .chars()
                .all(|c| c.is_alphanumeric() || "_.-".contains(c));
            !name.is_empty() && is_name && (has_pairs || !name.contains(char::is_lowercase))
        };
        match c {
            '$' => VARIABLE.is_match(&word[at..]),
            '{' => after.contains(','),
            ',' => is_pair(after),
            // In the middle of a word it is a syntax error, and `()` declares a function.
            '(' => {
                is_open = true;
                at == 0 || before.ends_with(OPERATORS) || after.starts_with(')')
            }
            ')' => !is_open && (after.is_empty() || after.starts_with([';', ',', '.', ')'])),
            ';' | '&' | '|' | '<' | '>' => {
                let rest = after.trim_start_matches(OPERATORS);
                let next = rest.split([';', '&', '|', '<', '>']).next().unwrap_or(rest);
                // A variable may be empty, and a bracket may end a subshell or declare a function.
                let program = EMPTY.replace_all(next, "");
                let is_number =
                    next.starts_with(|c: char| c.is_ascii_digit()) && !next.contains('/');
                (could_run(&program) && !(is_number && "&;|".contains(c)))
                    || next.starts_with('$')
                    || is_pair(next)
                    || after.starts_with('(')
            }
            _ => false,
        }
    });
    end.map_or(word.len(), |(at, _)| at)
}
