//! A secret that is masked in one place is masked wherever else it is repeated.
//!
//! An agent could use that to hide a part of its action, by calling the same text a password. So a
//! repeat stays in sight where it is what runs, or a plain name of what is acted on.

use std::{collections::BTreeSet, ops::Range, sync::LazyLock};

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use base64::{Engine, prelude::BASE64_STANDARD};
use pausegate_wire::{
    json::{Raw, Tree},
    text::pattern,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use regex::Regex;

use super::{
    MASK, Masker,
    masks::Masks,
    medium::Medium,
    names::{is_among, is_keyword, last_word},
    random::is_scrambled,
    runnable::{OPERATORS, before_command, password_length, reads_as_command},
    values, work,
};

/// A shorter secret is found only where it is a whole string.
const SHORTEST_WORD: usize = 4;
/// A shorter secret is found only where it is a whole word.
const SHORTEST_PART: usize = 8;
/// A longer secret is sought in pieces, which keeps the time linear.
const LONGEST_SOUGHT: usize = 96;

const IN_URLS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// Masking these elsewhere would hide no secret, and would tell everyone what the password is.
const COMMON: &str = "password pass secret token cookie admin root user postgres mysql redis test example \
                      localhost prod production staging dev development debug info";

/// The last words of the names of fields that say what is acted on.
const TARGETS: &str = "table tables database db schema collection index bucket queue namespace \
                       cluster host hostname server env environment branch repo path file dir \
                       name id ids user username account role target to amount drop delete \
                       action operation method kind type tool";

/// A name as people give them to tables and servers, or a number.
static PLAIN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[a-z]+[0-9]*|[A-Z]+|[A-Z][a-z]+|[0-9]+)(?:[-_./:]+(?:[a-z]+[0-9]*|[A-Z]+|[0-9]+[a-z]?))*$",
    )
});

/// A word for destroying something, and then no more than its flags and a few words.
static DESTROYS: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i-u:\b(?:rm|rmdir|unlink|shred|mv|dd|kill|drop|dropdb|dropuser|delete|destroy|truncate|terminate|purge|wipe))(?: +[^\s;&|]+){0,5} +[^\s;&|]*$",
    )
});

/// What is before a program, or before a script in quotes.
static STARTS_COMMAND: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?:^|[;&|(`\n]|sudo|(?: -[ce]|eval) +["'])[ \t]*$"#));

static STATEMENT: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?i-u:\b(?:where|from|or|and|set|table)\b[ -~]*[=<>*;]|\bcascade\b)")
});

/// The secrets of some values, to be found in others.
#[derive(Default)]
pub struct Secrets(Option<AhoCorasick>);

impl Masker {
    /// What the masks hide in each of the values.
    pub fn secrets<'a>(&self, values: impl IntoIterator<Item = (&'a Raw, &'a Masks)>) -> Secrets {
        let values: Vec<_> = values.into_iter().filter(|it| !it.1.is_empty()).collect();
        let bytes = values.iter().map(|(value, _)| value.get().len()).sum();
        work::without_blocking(bytes, || {
            let hidden = values.iter().flat_map(|(value, masks)| masks.hidden(value));
            let mut sought = BTreeSet::new();
            for secret in BTreeSet::from_iter(hidden) {
                // A Kubernetes Secret has its values in base64, and one may be a whole URL.
                let decoded = BASE64_STANDARD
                    .decode(&secret)
                    .ok()
                    .and_then(|it| String::from_utf8(it).ok());
                let decoded = decoded.filter(|it| {
                    it.len() >= SHORTEST_WORD
                        && !it.trim().contains(|c: char| c.is_control() && c != '\n')
                });
                for secret in decoded.iter().chain([&secret]) {
                    let inner = self.secrets_in(secret, Medium::Unknown).into_iter();
                    let inner = inner.map(|range| &secret[range]);
                    (secret.lines().chain(inner)).for_each(|it| add(it.trim(), &mut sought));
                }
            }
            if sought.is_empty() {
                return Secrets(None);
            }
            work::count(sought.iter().map(String::len).sum());
            let mut search = AhoCorasick::builder();
            search.match_kind(MatchKind::LeftmostLongest);
            // The other kinds take longer to build than our short texts take to search.
            search
                .kind(Some(AhoCorasickKind::NoncontiguousNFA))
                .dense_depth(1);
            Secrets(search.build(sought).ok())
        })
    }
}

/// Whether it is a flag, a path, a command or a part of a statement.
fn is_code(secret: &str) -> bool {
    (secret.starts_with('-') && PLAIN.is_match(secret.trim_start_matches('-')))
        || values::is_path(secret)
        || reads_as_command(secret)
        || before_command(secret) < secret.len()
        || (secret.contains(' ') && STATEMENT.is_match(secret))
}

/// Adds a secret as it is, and as it would be written in a URL, in JSON, in a shell or in base64.
fn add(secret: &str, sought: &mut BTreeSet<String>) {
    let is_common = is_keyword(secret) || is_among(secret, COMMON) || MASK.contains(secret);
    let is_frame = secret.starts_with("-----") || !secret.contains(char::is_alphanumeric);
    if is_code(secret) || is_common || is_frame {
        return;
    }
    if secret.len() > LONGEST_SOUGHT {
        let (count, mut start) = (secret.len().div_ceil(LONGEST_SOUGHT), 0);
        for piece in 1..=count {
            let end = secret.floor_char_boundary(secret.len() * piece / count);
            sought.insert(secret[start..end].into());
            start = end;
        }
        return;
    }
    sought.insert(secret.into());
    if secret.len() >= 6 {
        let json = Raw::of(&secret);
        let forms = [
            json.get()[1..json.get().len() - 1].into(),
            secret.replace('\'', r"'\''"),
            secret.replace('\\', ""),
            utf8_percent_encode(secret, IN_URLS).to_string(),
            percent_decode_str(secret).decode_utf8_lossy().into(),
            BASE64_STANDARD.encode(secret),
        ];
        sought.extend(
            forms
                .into_iter()
                .filter(|it| it.len() >= SHORTEST_WORD && !is_code(it)),
        );
    }
}

impl Secrets {
    /// Where they are repeated in `value`, which is in a field of this name.
    pub fn find(&self, field: &str, value: &Raw) -> Masks {
        let mut masks = Masks::default();
        if let Some(search) = &self.0 {
            work::without_blocking(value.get().len(), || {
                repeats(
                    search,
                    &value.tree(),
                    Field::named(field),
                    &mut 0,
                    &mut masks,
                );
            });
        }
        masks
    }
}

#[derive(Clone, Copy)]
struct Field {
    is_run: bool,
    is_target: bool,
}

impl Field {
    fn named(name: &str) -> Self {
        Self {
            is_run: Medium::of_field(name) == Medium::Code,
            is_target: is_among(&last_word(name), TARGETS),
        }
    }
}

fn repeats(search: &AhoCorasick, tree: &Tree, field: Field, next: &mut usize, masks: &mut Masks) {
    let node = *next;
    *next += 1;
    match tree {
        Tree::Text(text) => masks.add(node, repeats_in(search, text, field)),
        Tree::Literal(number) => {
            let number = number.get();
            if number.len() >= 6 && repeats_in(search, number, field).contains(&(0..number.len())) {
                masks.add_whole(node);
            }
        }
        Tree::Array(items) => {
            // In a list of arguments, each is a word that no shell splits.
            let words = items.iter().take(4).filter_map(|item| match item {
                Tree::Text(word) => Some(work::first(word, 40)),
                _ => None,
            });
            let is_target = field.is_target || DESTROYS.is_match(&Vec::from_iter(words).join(" "));
            for (index, item) in items.iter().enumerate() {
                let is_script = matches!(item, Tree::Text(text) if text.contains(' '));
                let is_run = field.is_run && (index == 0 || is_script);
                repeats(search, item, Field { is_run, is_target }, next, masks);
            }
        }
        Tree::Object(members) => {
            for (name, value) in members {
                masks.add(*next, repeats_in(search, name, Field::named("name")));
                *next += 1;
                repeats(search, value, Field::named(name), next, masks);
            }
        }
    }
}

fn repeats_in(search: &AhoCorasick, text: &str, field: Field) -> Vec<Range<usize>> {
    work::count(text.len());
    let found = search.find_iter(text).filter_map(|found| {
        let (before, secret, after) = (
            &text[..found.start()],
            &text[found.range()],
            &text[found.end()..],
        );
        let is_escape = before.ends_with("\\n") || before.ends_with(" -p");
        let is_word = (is_escape || !before.ends_with(char::is_alphanumeric))
            && !after.starts_with(char::is_alphanumeric);
        let is_plain = PLAIN.is_match(secret);
        // What was taken for a password may be a word that the code around it uses too.
        let is_in_code = before.ends_with(['_', '.'])
            || after.starts_with(['_', '(', '<'])
            || after.starts_with("::");
        let is_repeat = match secret.len() {
            SHORTEST_WORD.. if secret.chars().all(char::is_alphabetic) && !is_scrambled(secret) => {
                is_word && !is_in_code
            }
            ..SHORTEST_WORD => secret == text,
            SHORTEST_WORD..SHORTEST_PART => is_word || (!is_plain && secret.len() >= 6),
            _ => true,
        };
        if !is_repeat {
            return None;
        }
        let before = work::last(before, 120);
        let is_program = field.is_run && STARTS_COMMAND.is_match(before);
        let has_words = secret.contains(|c: char| c.is_whitespace() || OPERATORS.contains(&c));
        if is_plain && (field.is_target || is_program || DESTROYS.is_match(before)) {
            return None;
        }
        let is_quoted =
            before.ends_with(['"', '\'']) && after.starts_with(['"', '\'']) && !is_program;
        let length = match field.is_run && has_words && !is_quoted {
            true if secret.contains(char::is_whitespace) => 0,
            true => password_length(secret, true),
            false => secret.len(),
        };
        Some(found.start()..found.start() + length)
    });
    found.collect()
}
