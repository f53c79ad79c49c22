//! Whether a value is a secret, and how much of it a mask may cover.

use std::{cell::LazyCell, ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    MASK,
    names::{Secrecy, is_among},
    random::{is_random, looks_generated},
    runnable::{OPERATORS, before_command},
    work,
};

/// A variable or a template's placeholder, which says where the secret is and is not the secret.
static REFERENCE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:\$[A-Z_][A-Z0-9_]*|\$[a-z_]+(?:[A-Z][a-z]+)*|<[A-Za-z_ -]+>|\*+|\$[0-9]|\$?\{[A-Za-z0-9_.]+\}|\$?\{\{[ -z|]*\}\}|%[A-Z_]+%|%s(?::%s)?)$",
    )
});

/// A currency, a small number, a contract's address, or the name of a secret in a vault.
static LABEL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[A-Za-z]{2,5}|[a-z]{0,3}[0-9]?[A-Z]{2,7}(?:\.e)?|-?[0-9]{1,5}|-?[0-9]+\.[0-9]+|[0-9.]+[eE]-[0-9]+|0x[0-9a-fA-F]{40}|arn:[!-~]+|[a-z_.-]+(?:/[a-z_.-]+[0-9]?)+|[A-Z]:\\[ -~]*|(?:prod|production|staging|db|database)(?:[-_][a-z]+)+|(?:[a-z]+[-_])+(?:prod|production|staging|db|database)(?:[-_][a-z]+)*)$",
    )
});

const AUTH_SCHEMES: &str = "bearer basic token oauth digest apikey bot negotiate ntlm";

pub fn is_secret(value: &str, secrecy: Secrecy) -> bool {
    work::count(value.len());
    match secrecy {
        _ if value.is_empty() || value == MASK => false,
        Secrecy::Configured => true,
        _ if REFERENCE.is_match(value) || is_path(value) => false,
        Secrecy::Certain => true,
        Secrecy::Likely => !LABEL.is_match(value),
        Secrecy::Possible => looks_generated(value) && !LABEL.is_match(value),
        Secrecy::Faint => {
            let is_word = !value.contains(|c: char| c.is_whitespace() || "(<[".contains(c));
            let is_file = value.contains('/') && !super::random::is_scrambled(value);
            is_word && !is_file && is_random(value) && !LABEL.is_match(value)
        }
    }
}

pub fn is_reference(value: &str) -> bool {
    REFERENCE.is_match(value)
}

/// Base64 can start with a slash too, but it keeps changing case, which a path does not.
pub fn is_path(value: &str) -> bool {
    if value.contains("/../") || ["./", "../", "~/"].iter().any(|it| value.starts_with(it)) {
        return true;
    }
    let Some(rest) = value.strip_prefix('/') else {
        return false;
    };
    let capitals = rest.bytes().filter(u8::is_ascii_uppercase).count();
    match rest.contains('/') {
        true => capitals * 5 <= rest.len(),
        false => !looks_generated(rest) && capitals <= 1,
    }
}

/// The length of a leading `Bearer ` or the like, which stays visible.
pub fn scheme_length(value: &str) -> usize {
    let space = value.bytes().take(10).position(|byte| byte == b' ');
    let scheme = space.filter(|end| is_among(&value[..*end], AUTH_SCHEMES));
    scheme.map_or(0, |end| end + 1)
}

/// What to hide of a value that no shell reads, such as a JSON string. That is all of it, unless
/// someone has put a command in it.
pub fn in_data(value: &str, secrecy: Secrecy) -> Option<Range<usize>> {
    let start = scheme_length(value);
    let secret = &value[start..before_command(value).max(start)];
    let secrecy = match start {
        0 => secrecy,
        _ => secrecy.max(Secrecy::Likely),
    };
    is_secret(secret, secrecy).then_some(start..start + secret.len())
}

/// How sure we are that the quotes around a value keep a shell or a database from running it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// The mask ends at the first blank or operator.
    None,
    /// The mask may cover blanks.
    Blanks,
    /// The mask may cover operators too, unless words follow one as they would in a command.
    Full,
}

/// How many bytes a mask may cover of a value in text. With `expands`, `$name` is a variable.
pub fn coverable(value: &str, trust: Trust, expands: bool) -> usize {
    // It is looked for only when it is needed, since most values end long before.
    let last_blank = LazyCell::new(|| value.rfind([' ', '\t']).unwrap_or(0));
    let mut is_escaped = false;
    let stop = value.char_indices().find(|&(at, c)| {
        let after = &value[at + c.len_utf8()..];
        let was_escaped = std::mem::replace(&mut is_escaped, c == '\\');
        match c {
            '\n' | '\r' | '`' => true,
            '$' if after.starts_with(['(', '{', '[']) || after.starts_with("IFS") => true,
            '$' => {
                let is_name = |c: char| c.is_ascii_alphanumeric() || "_@*".contains(c);
                expands && !was_escaped && after.starts_with(is_name)
            }
            // A flag, a path or a comment after a blank is more like a command than a passphrase.
            ' ' | '\t' if trust == Trust::Full => {
                after.starts_with(['-', '/', '~']) && !after[1..].starts_with(' ')
            }
            ' ' | '\t' => trust == Trust::None || after.starts_with(['-', '/', '~', '#', '*']),
            '\'' | '"' => trust == Trust::None,
            ';' | '|' if trust == Trust::Full => at < *last_blank,
            '&' if trust == Trust::Full => at < *last_blank && after.starts_with(['&', ' ']),
            _ => OPERATORS.contains(&c) && trust != Trust::Full,
        }
    });
    work::count(stop.map_or(value.len(), |(at, _)| at));
    let covered = &value[..stop.map_or(value.len(), |(at, _)| at)];
    covered[..before_command(covered)].trim_end().len()
}
