//! Text from outside: decoding it, and showing it so that nothing in it stays hidden.

mod hidden;
mod padding;
mod scripts;

use std::{borrow::Cow, path::Path};

pub use hidden::{is_ignorable, visible};
use regex::Regex;
pub use scripts::mixed_scripts_mark;

/// Compiles a regular expression that is written in our source.
pub fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is a valid literal")
}

/// For a person who must judge the text: [`visible`], with padding collapsed and look-alike hosts
/// marked. Apply it once, since a second pass would mark the hosts again.
pub fn readable(text: &str) -> String {
    let text = padding::collapsed(text);
    visible(&scripts::with_hosts_marked(&text)).into_owned()
}

/// [`readable`], on one line.
pub fn readable_line(text: &str) -> String {
    one_line(&readable(text))
}

/// [`visible`], on one line.
pub fn one_line(text: &str) -> String {
    visible(text).replace('\n', "\\n").replace('\t', "\\t")
}

/// The same JSON value, with its hidden characters written as `\u` escapes.
pub fn escape_hidden_in_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        let mut bytes = [0; 4];
        let text: &str = character.encode_utf8(&mut bytes);
        match character {
            // In JSON it can only be white space.
            '\r' => escaped.push(' '),
            _ if visible(text) == text => escaped.push(character),
            _ => escaped.extend(text.encode_utf16().map(|unit| format!("\\u{unit:04x}"))),
        }
    }
    escaped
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
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    if is_damaged {
        let valid = text
            .chars()
            .take_while(|c| *c != char::REPLACEMENT_CHARACTER);
        let line = 1 + valid.filter(|c| *c == '\n').count();
        return Err(format!(
            "line {line} is not {}: save it as UTF-8",
            encoding.name()
        ));
    }
    Ok(text)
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
    fn json_for_a_terminal_means_the_same() {
        let json = "[\r\"é\u{9b}2J\u{202E}\u{E0041}\"]";
        let escaped = escape_hidden_in_json(json);
        assert_eq!(escaped, r#"[ "é\u009b2J\u202e\udb40\udc41"]"#);
        let value = |text| serde_json::from_str::<serde_json::Value>(text).unwrap();
        assert_eq!(value(&escaped), value(json));
    }

    #[test]
    fn byte_order_marks_are_honoured() {
        assert_eq!(decode(b"\xEF\xBB\xBFa").unwrap(), "a");
        assert_eq!(decode(b"\xFF\xFEa\0").unwrap(), "a");
        assert_eq!(decode(b"\xFE\xFF\0a").unwrap(), "a");
        assert!(decode(b"a\n\xE9").unwrap_err().starts_with("line 2"));
    }
}
