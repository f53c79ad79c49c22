//! Characters that draw nothing or reorder what is around them.

use std::{borrow::Cow, sync::LazyLock};

use icu_properties::{
    CodePointMapData, CodePointSetData,
    props::{CanonicalCombiningClass, DefaultIgnorableCodePoint, JoiningType},
};
use regex::{Captures, Regex};

use super::pattern;

const NON_JOINER: char = '\u{200C}';
const JOINER: char = '\u{200D}';

/// An emoji, with the selector or the skin tone that may follow it.
const EMOJI: &str = r"\p{Extended_Pictographic}[\x{FE0E}\x{FE0F}\p{Emoji_Modifier}]?";
const KEYCAP: &str = r"[0-9#*]\x{FE0F}\x{20E3}";
/// England, Scotland and Wales. Tags in any other order can spell out a hidden message.
const FLAG: &str = r"\x{1F3F4}\x{E0067}\x{E0062}(?:\x{E0065}\x{E006E}\x{E0067}|\x{E0073}\x{E0063}\x{E0074}|\x{E0077}\x{E006C}\x{E0073})\x{E007F}";
const MONGOLIAN_VARIANT: &str = r"[\p{Mongolian}&&\p{L}][\x{180B}-\x{180F}]";

/// Matches hidden characters. The capture group matches the legitimate sequences that contain some,
/// such as emoji, so that those can be left alone.
static HIDDEN: LazyLock<Regex> = LazyLock::new(|| {
    let hidden = r"[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}\x{2800}&&[^\n\t]]";
    pattern(&format!(
        r"({FLAG}|{KEYCAP}|{MONGOLIAN_VARIANT}|{EMOJI}(?:{JOINER}{EMOJI}){{0,3}})|{hidden}"
    ))
});

/// Spells out control, bidi and zero-width characters as `[U+202E]`. Newlines and tabs stay, and so
/// do the joiners that an emoji or a word is written with.
pub fn visible(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')) {
        return text.into();
    }
    HIDDEN.replace_all(text, |found: &Captures<'_>| {
        let whole = found.get_match();
        let (before, after) = (&text[..whole.start()], &text[whole.end()..]);
        let spell = |hidden: char| match is_needed(before, hidden, after) {
            true => hidden.to_string(),
            false => format!("[U+{:04X}]", u32::from(hidden)),
        };
        match found.get(1) {
            Some(sequence) => sequence.as_str().to_owned(),
            None => whole.as_str().chars().map(spell).collect(),
        }
    })
}

/// Whether it draws nothing by itself. A cut drops these at its edges, where it may have parted
/// one from its emoji or its word.
pub fn is_ignorable(c: char) -> bool {
    CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(c)
}

/// Whether a joiner changes how a word is drawn. This follows section 2.3 of Unicode's UAX #31.
fn is_needed(before: &str, hidden: char, after: &str) -> bool {
    if hidden != JOINER && hidden != NON_JOINER {
        return false;
    }
    let is_virama = |c: char| {
        CodePointMapData::<CanonicalCombiningClass>::new().get(c) == CanonicalCombiningClass::Virama
    };
    let is_letter = |c: char| c.is_alphabetic() && !c.is_ascii();
    let (mut earlier, mut later) = (before.chars().rev(), after.chars());
    let (previous, next) = (earlier.next(), later.next());
    // A nukta may stand between the letter and its virama.
    let follows_virama = previous.is_some_and(is_virama) && earlier.take(2).any(is_letter);
    let precedes_virama = previous.is_some_and(is_letter) && next.is_some_and(is_virama);

    let could_join_on = matches!(
        joining_type(before.chars().rev()),
        JoiningType::DualJoining | JoiningType::LeftJoining
    );
    let could_join_back = matches!(
        joining_type(after.chars()),
        JoiningType::DualJoining | JoiningType::RightJoining
    );
    match hidden {
        _ if follows_virama => true,
        JOINER => precedes_virama || (could_join_on && !could_join_back),
        _ => could_join_on && could_join_back,
    }
}

/// Of the nearest character that is not a vowel sign or the like.
fn joining_type(characters: impl Iterator<Item = char>) -> JoiningType {
    let types = CodePointMapData::<JoiningType>::new();
    let mut types = characters.take(4).map(|c| types.get(c));
    (types.find(|it| *it != JoiningType::Transparent)).unwrap_or(JoiningType::NonJoining)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_characters_are_spelled_out() {
        assert_eq!(
            visible("a\u{202E}b\u{200B}\x1b[2J\u{E0041}\u{3164}\r\n"),
            "a[U+202E]b[U+200B][U+001B][2J[U+E0041][U+3164][U+000D]\n"
        );
    }

    #[test]
    fn emoji_and_words_keep_the_joiners_that_they_need() {
        for text in [
            "⚠️ naïve 日本",
            "Page 👩\u{200D}💻 on call",
            "👩🏽\u{200D}🚒 👨\u{200D}👩\u{200D}👧\u{200D}👦 🏳\u{FE0F}\u{200D}🌈 ❤\u{FE0F}\u{200D}🔥",
            "1\u{FE0F}\u{20E3} #\u{FE0F}\u{20E3}",
            "🏴\u{E0067}\u{E0062}\u{E0073}\u{E0063}\u{E0074}\u{E007F}",
            "می\u{200C}خواهم نامه\u{200C}ها ه\u{200D}.ش",
            "ශ්\u{200D}රී ලංකා",
            "क्\u{200D}ष क्\u{200C}ष র\u{200D}্যাব അവന്\u{200D}",
        ] {
            assert_eq!(visible(text), text);
        }
    }

    #[test]
    fn a_joiner_that_changes_nothing_is_spelled_out() {
        for text in [
            "pay\u{200D}pal",
            "pay\u{200C}pal",
            "a\u{FE0F}",
            "1\u{FE0F}",
            "👩\u{200D}",
            "👩\u{200D}a",
            "👩\u{200D}\u{200D}💻",
            "😀\u{FE0F}\u{FE0F}",
            "🏴\u{E0072}\u{E006D}\u{E007F}",
            "می\u{200C}\u{200C}خواهم",
            "می\u{200C} ",
            "س\u{200D}لام",
            "د\u{200C}ر",
            "ශ්\u{200D}\u{200D}රී",
            "a\u{094D}\u{200D}",
        ] {
            assert!(visible(text).contains("[U+"), "{text:?}");
        }
    }
}
