//! Names that mix scripts, such as `pаypal.com` with a Cyrillic `а`.

use std::{borrow::Cow, sync::LazyLock};

use icu_properties::{CodePointMapData, PropertyNamesLong, props::Script};
use regex::{Captures, Regex};

use super::pattern;

/// Matches a dotted name. The first group is the `://` or `@` that marks it as a host.
static DOTTED_NAME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(://|@)?([\p{L}\p{M}\p{N}-]+(?:\.[\p{L}\p{M}\p{N}-]+)+)"));

/// After a dot, these are hardly ever the ending of a file or the start of a sentence.
const TOP_LEVEL_DOMAINS: [&str; 9] = ["com", "net", "org", "io", "co", "ai", "app", "dev", "gov"];

/// The first two belong to every script. The others are written without spaces, so they often touch
/// a Latin name, and they cannot pass for its letters.
const MIXES_FREELY: [Script; 11] = [
    Script::Common,
    Script::Inherited,
    Script::Han,
    Script::Hiragana,
    Script::Katakana,
    Script::Hangul,
    Script::Bopomofo,
    Script::Thai,
    Script::Lao,
    Script::Khmer,
    Script::Myanmar,
];

/// Such as `[mixed scripts: Latin, Cyrillic]`, if the name deserves it.
pub fn mixed_scripts_mark(name: &str) -> Option<String> {
    if name.is_ascii() {
        return None;
    }
    let mut scripts = Vec::new();
    for c in name.chars() {
        let script = CodePointMapData::<Script>::new().get(c);
        if scripts.len() < 3 && !scripts.contains(&script) && !MIXES_FREELY.contains(&script) {
            scripts.push(script);
        }
    }
    let name_of = |script| PropertyNamesLong::<Script>::new().get(script);
    let names: Vec<_> = scripts.into_iter().filter_map(name_of).collect();
    (names.len() > 1).then(|| format!("[mixed scripts: {}]", names.join(", ")))
}

/// Puts a mark after each host name that mixes scripts, also when it is written as `xn--…`.
pub fn with_hosts_marked(text: &str) -> Cow<'_, str> {
    if text.is_ascii() && !text.contains("xn--") {
        return text.into();
    }
    DOTTED_NAME.replace_all(text, |found: &Captures<'_>| {
        let decoded = found[2].split('.').map(|label| {
            // No real label is longer, and decoding takes quadratic time.
            let encoded = label.strip_prefix("xn--").filter(|it| it.len() < 64);
            (encoded.and_then(idna::punycode::decode_to_string)).unwrap_or_else(|| label.into())
        });
        let labels: Vec<_> = decoded.collect();
        let is_surely_host = found.get(1).is_some()
            || (labels.last()).is_some_and(|last| TOP_LEVEL_DOMAINS.contains(&last.as_str()));
        let mark = match is_surely_host {
            true => mixed_scripts_mark(&labels.concat()),
            false => labels.iter().find_map(|label| mixed_scripts_mark(label)),
        };
        format!("{}{}", &found[0], mark.unwrap_or_default())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_mixes_scripts_is_marked() {
        assert_eq!(
            with_hosts_marked("https://p\u{430}ypal.com/login"),
            "https://p\u{430}ypal.com[mixed scripts: Latin, Cyrillic]/login"
        );
        for text in [
            "ceo@g\u{3BF}ogle.de",
            "ssh db.pr\u{43E}d.internal",
            "\u{430}\u{440}\u{440}\u{4CF}\u{435}.com",
            "xn--pypal-4ve.com",
        ] {
            assert!(with_hosts_marked(text).contains("[mixed scripts"), "{text}");
        }
    }

    #[test]
    fn names_in_one_script_and_ordinary_prose_are_not() {
        for text in [
            "https://münchen.de xn--mnchen-3ya.de",
            "https://пример.рф/index.html",
            "Удалить отчёт.pdf",
            "詳細はexample.comへ",
        ] {
            assert_eq!(with_hosts_marked(text), text);
        }
    }
}
