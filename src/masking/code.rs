//! Tells a variable or a type in source code from a password that is written without quotes.

use std::sync::LazyLock;

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    names::{Names, Secrecy},
    random::{is_made_of_words, is_random, looks_generated},
    work,
};

/// A variable, a field or a type, such as `&self.config.api_key`.
static EXPRESSION: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[&*!@:]|\.\.\.)?\*?(\$?[A-Za-z_][A-Za-z0-9_]*(?:(?:[?!]?\.|::|->)[A-Za-z0-9_]+)*)",
    )
});

/// What can follow an expression and not a password.
static GOES_ON: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"^(?:::<|<(?:[&'(\[\n]|[A-Za-z][A-Za-z0-9_:]*[>,<! ])|\[[a-z_]+\(|![\[(]|! \{|\| |\[(?:["'\]]|[a-z0-9_.:+-]+\])|\?[;,.)]| (?:\?\??|\+|=|as|instanceof) | \{)"#,
    )
});

/// The end of a statement, or of one of several fields or arguments.
static ENDS_ITEM: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^[?!]?(?:[,;]|\s*[)}]| (?:\|\|?|&&|or|if) )"));
static ENDS_LINE: LazyLock<Regex> = LazyLock::new(|| pattern(r"^[,;] *(?:\r?\n|//|$)"));

/// The start of a line that only a program has, or a call that is still open.
static IN_PROGRAM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?m:^)[ \t+/!#*-]*(?:let|const|type|var|val|final|pub|private|return|if|while|for) [^\n]*$|[A-Za-z0-9_>]\((?:[^()]|\([^()]*\))*$",
    )
});

const OWNERS: &str = "self this os process env var local args config cfg conf settings options \
                      opts params props request req user data secrets";
const TYPE_ENDINGS: [&str; 6] = [
    "Str",
    "String",
    "Token",
    "Credential",
    "Credentials",
    "Type",
];

/// `name`, then `sign`, then `value` and the rest of the text.
pub struct Assignment<'a> {
    pub before: &'a str,
    pub name: &'a str,
    pub sign: &'a str,
    /// Whether it is written as a shell would need it: `name=value`.
    pub is_tight: bool,
    pub value: &'a str,
}

impl Assignment<'_> {
    pub fn passes_variable(&self, names: &Names) -> bool {
        let value = work::first(self.value, 160);
        let Some(found) = EXPRESSION.captures(value) else {
            return false;
        };
        let (word, after) = (&found[1], &value[found[0].len()..]);
        let ends_item = ENDS_ITEM.is_match(after);
        let goes_on = GOES_ON.is_match(after);
        let is_whole = ends_item || goes_on || after.chars().next().is_none_or(char::is_whitespace);
        let has_digit = word.contains(|c: char| c.is_ascii_digit());
        if !is_whole || (is_random(word) && (has_digit || !word.contains(['_', '.']))) {
            return false;
        }
        let field = word.rsplit(['.', ':', '>']).next().unwrap_or(word);
        let owner = word.split(['.', ':', '-', '?']).next().unwrap_or(word);
        let is_field = field.len() < word.len();
        // `secret123` is a password, though `password2` alone would be a name.
        let is_named =
            names.secrecy(field) > Some(Secrecy::Faint) || field.to_lowercase().ends_with("key");
        let is_named = is_named && !field.ends_with(|c: char| c.is_ascii_digit());
        let is_compound = field.contains('_') || field.chars().skip(1).any(char::is_uppercase);
        let own_name = self.name.rsplit('.').next().unwrap_or(self.name);
        let is_variable_of_shell =
            !own_name.contains(char::is_lowercase) || own_name.starts_with('-');

        if is_field
            && (word.contains("::")
                || word.starts_with('$')
                || OWNERS
                    .split(' ')
                    .any(|it| it == owner.trim_start_matches('$')))
        {
            return true;
        }
        if self.is_tight && is_variable_of_shell {
            return false;
        }
        if own_name.eq_ignore_ascii_case(word) || (is_field && is_named) {
            return true;
        }
        let is_type =
            self.sign == ":" && word.starts_with(char::is_uppercase) && is_made_of_words(word);
        let is_plain = !has_digit
            || !looks_generated(word)
            || is_named
            || (is_type && !word.ends_with(|c: char| c.is_ascii_digit()));
        let is_in_program = || {
            let before = work::last(self.before, 240);
            ["self.", "this."]
                .iter()
                .any(|it| self.name.starts_with(it))
                || IN_PROGRAM.is_match(before)
        };
        is_plain
            && match self.sign {
                _ if goes_on => true,
                _ if self.is_tight => {
                    let is_argument =
                        self.before.ends_with(['(', ' ', '\t']) && !after.starts_with([';', ' ']);
                    ends_item && is_argument && (is_named || is_in_program())
                }
                ":" => {
                    (ends_item
                        && (is_named || self.before.ends_with(['"', '\'']) || is_in_program()))
                        || ENDS_LINE.is_match(after)
                        || (is_type && TYPE_ENDINGS.iter().any(|it| word.ends_with(it)))
                }
                "=" | ":=" => {
                    (is_named && (is_compound || self.sign == ":=" || ends_item))
                        || ENDS_LINE.is_match(after)
                        || is_in_program()
                }
                "=>" | "<-" | "==" | "===" | "!=" | "!==" => true,
                _ => is_named || is_field || ends_item || is_in_program(),
            }
    }
}
