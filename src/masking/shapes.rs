//! Secrets that need no name: private keys and passwords in URLs.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    names::Secrecy,
    random::is_scrambled,
    values::{self, Trust},
};

/// Matches part of a URL that may have a password, whose end depends on the quotes around it.
pub const CUES: &str = "://[!-.0-9;-~]*:";

static KEY_START: LazyLock<Regex> =
    LazyLock::new(|| pattern("-----BEGIN [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----"));

static KEY_LINE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[ \t\r\n]|\\[rn])*(?:(?:Proc-Type|DEK-Info): [A-Za-z0-9,-]+|(-----END [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----)|([A-Za-z0-9+/=]+))",
    )
});

static QUOTED_KEY_LINE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^(?:\\[rn]|["' +.,\\\r])*\n[-+"' \t/#*!]*([A-Za-z0-9+/]{2,}=*)"#));

/// Up to the first `@`, and on to the last one before the host ends.
static URL_PASSWORD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"([A-Za-z0-9]+)://([^\s:/?#"'\\]*):([^\s"@]+(?:@[^\s"'@/?#\\,;&|]*)*)@"#)
});

/// A block ends at the first word that is no part of a key, so that no command can hide in it.
pub fn private_keys(text: &str) -> impl Iterator<Item = Range<usize>> {
    KEY_START.find_iter(text).filter_map(|start| {
        let (mut end, mut has_ended) = (start.end(), false);
        while let Some(line) = KEY_LINE.captures(&text[end..]) {
            if let Some(data) = line.get(2).map(|it| it.as_str()) {
                let is_last = data.len() < 16;
                let is_lower_case = !data.contains(|c: char| c.is_ascii_uppercase() || c == '=');
                let is_key = match is_last {
                    true => {
                        data.ends_with('=')
                            || data.starts_with('=')
                            || !has_ended && {
                                let next = KEY_LINE.captures(&text[end + line[0].len()..]);
                                end > start.end() && next.is_some_and(|next| next.get(1).is_some())
                            }
                    }
                    false => !has_ended && !values::is_path(data),
                };
                if is_lower_case || !is_key {
                    break;
                }
                has_ended = is_last;
            }
            end += line[0].len();
            if line.get(1).is_some() {
                break;
            }
        }
        (end > start.end()).then_some(start.start()..end)
    })
}

/// The same where a program builds the key from one string a line, or each line has a diff's sign.
pub fn private_key_lines(text: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    while let Some(start) = KEY_START.find_at(text, at) {
        at = start.end();
        while let Some(data) = QUOTED_KEY_LINE
            .captures(&text[at..])
            .and_then(|it| it.get(1))
        {
            let is_end = data.as_str().ends_with('=');
            if !is_end && !is_scrambled(data.as_str()) && !data.as_str().contains("AAAA") {
                break;
            }
            found.push(at + data.start()..at + data.end());
            at += data.end();
        }
    }
    found
}

/// `is_quoted` says that the text is the whole of a quotation or a field that no shell reads.
pub fn url_passwords(text: &str, is_quoted: bool) -> impl Iterator<Item = Range<usize>> {
    let found =
        (text.contains("://") && text.contains('@')).then(|| URL_PASSWORD.captures_iter(text));
    let is_one_word = found.is_some() && is_quoted && !text.contains(char::is_whitespace);
    found.into_iter().flatten().filter_map(move |url| {
        let (user, password) = (&url[2], url.get(3)?);
        // In `https://host:8443/@me` the host comes first, and there is no password.
        let after_port = password
            .as_str()
            .trim_start_matches(|c: char| c.is_ascii_digit());
        let digits = password.len() - after_port.len();
        let is_host = ["http", "ws"]
            .iter()
            .any(|it| url[1].to_lowercase().starts_with(it))
            || user.contains(['.', '['])
            || user == "localhost"
            || (2..=5).contains(&digits)
            || after_port
                .split_once('?')
                .is_some_and(|(_, query)| query.contains('='));
        if is_host && after_port.starts_with(['/', '?', '#', '\\', ',']) || user.starts_with('[') {
            return None;
        }
        let trust = match is_one_word {
            true => Trust::Full,
            false => Trust::None,
        };
        let secret = &password.as_str()[..values::coverable(password.as_str(), trust, false)];
        let is_secret = secret.starts_with('/') && !secret.contains("/../")
            || values::is_secret(secret, Secrecy::Certain);
        is_secret.then_some(password.start()..password.start() + secret.len())
    })
}
