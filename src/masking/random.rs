//! Whether a machine drew a value or a person wrote it.

use super::{names::is_keyword, work};

fn has(text: &str, test: fn(&u8) -> bool) -> bool {
    text.as_bytes().iter().any(test)
}

fn has_letters_and_digits(text: &str) -> bool {
    has(text, u8::is_ascii_digit) && has(text, u8::is_ascii_alphabetic)
}

pub fn has_both_cases(text: &str) -> bool {
    has(text, u8::is_ascii_uppercase) && has(text, u8::is_ascii_lowercase)
}

fn parts(value: &str) -> impl Iterator<Item = &str> {
    value.split(|c: char| !c.is_alphanumeric())
}

/// Whether it looks like a password or a key, and unlike a word or a name such as `prod-db-2`.
pub fn looks_generated(value: &str) -> bool {
    work::count(value.len());
    let is_mixed = has_letters_and_digits;
    let is_long =
        |part: &str| part.len() >= 24 && !(has_both_cases(part) && is_made_of_words(part));
    value.len() >= 6
        && !value.contains(char::is_whitespace)
        && !is_keyword(value)
        && (parts(value).any(|part| is_long(part) || (part.len() >= 5 && is_mixed(part)))
            || (is_mixed(value) && has_both_cases(value))
            || (has(value, u8::is_ascii_alphabetic) && value.contains(['!', '#', '^', '$']))
            || is_random(value))
}

/// Whether it is long and has no words in it. This is true of a hash and of an id too.
pub fn is_random(value: &str) -> bool {
    let value = work::first(value, 256);
    let is_drawn = |part: &str| {
        let is_hex = part.bytes().all(|byte| byte.is_ascii_hexdigit());
        let pairs = part.as_bytes().array_windows();
        let changes = pairs.filter(|[a, b]| a.is_ascii_digit() != b.is_ascii_digit());
        let least = if part.len() >= 32 { 1 } else { 3 };
        part.len() >= 16 && (is_hex || (!has_both_cases(part) && changes.count() >= least))
    };
    is_uuid(value) || parts(value).any(is_drawn) || is_scrambled(value)
}

/// Random, and in both cases, which no hexadecimal hash, UUID or ULID is.
pub fn is_scrambled(value: &str) -> bool {
    let value = work::first(value, 256);
    let count = |test: fn(&u8) -> bool| value.bytes().filter(test).count();
    let length = count(u8::is_ascii_alphanumeric);
    let mixed = parts(value).filter(|part| has_both_cases(part));
    length >= 16
        && count(u8::is_ascii_uppercase).min(count(u8::is_ascii_lowercase)) >= 3
        && mixed.map(str::len).sum::<usize>() * 2 >= length
        && !is_made_of_words(value)
}

/// As `getOAuth2AccessToken` is. Half of such a name is in runs of small letters that have a
/// vowel, and about a tenth of a random string.
pub fn is_made_of_words(value: &str) -> bool {
    let runs = value.split(|c: char| !c.is_ascii_lowercase());
    let words = runs.filter(|run| run.len() >= 3 && run.contains(['a', 'e', 'i', 'o', 'u']));
    let length = value.bytes().filter(u8::is_ascii_alphanumeric).count();
    words.map(str::len).sum::<usize>() * 20 >= length * 9
}

/// Whether it is a UUID, or ends in one.
pub fn is_uuid(value: &str) -> bool {
    let mut parts = value.rsplit(['-', '_', '.', ':']);
    [12, 4, 4, 4, 8].into_iter().all(|length| {
        let part = parts.next().unwrap_or_default();
        part.len() == length && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
    }) && has(value, u8::is_ascii_digit)
}
