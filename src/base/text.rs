//! Text from outside: decoding it, and showing it so that nothing in it stays hidden.

use std::{borrow::Cow, path::Path, sync::LazyLock};

use regex::{Captures, Regex};

/// Characters that draw nothing or reorder what is around them. An emoji with its presentation
/// selector is matched first, so that it can be left alone.
static HIDDEN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"([\p{Emoji}&&[^\x00-\x7f]]\x{FE0F})|[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}\x{2800}&&[^\n\t]]",
    )
    .expect("the pattern is a valid literal")
});

/// Spells out control, bidi and zero-width characters as `[U+202E]`. Newlines and tabs stay.
pub fn visible(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')) {
        return text.into();
    }
    HIDDEN.replace_all(text, |found: &Captures<'_>| match found.get(1) {
        Some(emoji) => emoji.as_str().to_owned(),
        None => (found[0].chars())
            .map(|hidden| format!("[U+{:04X}]", u32::from(hidden)))
            .collect(),
    })
}

/// [`visible`], on one line.
pub fn one_line(text: &str) -> String {
    visible(text).replace('\n', "\\n").replace('\t', "\\t")
}

/// At most `most` characters, the last being `…` if any were cut.
pub fn shortened(text: &str, most: usize) -> Cow<'_, str> {
    if text.chars().nth(most).is_none() {
        return text.into();
    }
    let kept = text.chars().take(most.saturating_sub(1));
    kept.chain(['…']).collect::<String>().into()
}

/// Decodes UTF-8, or UTF-16 that announces itself, and drops the byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks::<2>();
        let units: Vec<u16> = pairs.iter().map(|pair| unit(*pair)).collect();
        match String::from_utf16(&units) {
            Ok(text) if odd.is_empty() => Ok(text.into()),
            _ => Err("it is marked as UTF-16 but is not: save it as UTF-8".to_owned()),
        }
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).map(Cow::from).map_err(|e| {
            let valid = rest.iter().take(e.valid_up_to());
            let line = 1 + valid.filter(|byte| **byte == b'\n').count();
            format!("line {line} is not UTF-8: save it as UTF-8")
        }),
    }
}

/// Reads a text file however an editor saved it.
pub fn read_file(path: &Path) -> Result<String, String> {
    let cannot = |why: String| format!("cannot read {}: {why}", path.display());
    let bytes = std::fs::read(path).map_err(|error| cannot(error.to_string()))?;
    decode(&bytes).map(Cow::into_owned).map_err(cannot)
}

/// Adds "did you mean" to serde's message about an unknown field or variant.
pub fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let nearest = quoted
        .next()
        .filter(|wrong| message.starts_with("unknown ") && wrong.len() <= 64)
        .and_then(|wrong| {
            quoted
                .map(|known| (strsim::jaro_winkler(&wrong.to_lowercase(), known), known))
                .max_by(|a, b| a.0.total_cmp(&b.0))
        });
    match nearest {
        Some((likeness, known)) if likeness > 0.85 => format!("{message}. Did you mean `{known}`?"),
        _ => message.to_owned(),
    }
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
        assert_eq!(visible("⚠️ naïve 日本"), "⚠️ naïve 日本");
        assert_eq!(visible("a\u{FE0F}"), "a[U+FE0F]");
    }

    #[test]
    fn byte_order_marks_are_honoured() {
        assert_eq!(decode(b"\xEF\xBB\xBFa").unwrap(), "a");
        assert_eq!(decode(b"\xFF\xFEa\0").unwrap(), "a");
        assert_eq!(decode(b"\xFE\xFF\0a").unwrap(), "a");
        assert!(decode(b"a\n\xE9").unwrap_err().starts_with("line 2"));
    }
}
