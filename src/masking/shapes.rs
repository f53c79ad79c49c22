//! Secrets that need no name: tokens with a known prefix, private keys and passwords in URLs.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

use super::{
    names::Secrecy,
    values::{self, Trust},
};

/// Matches part of a URL that may have a password, whose end depends on the quotes around it.
pub const CUES: &str = "://[!-.0-9;-~]*:";

/// No shape takes a blank, a quote or an operator. Where one has a group, only that is hidden.
const TOKENS: &[&str] = &[
    r"(?:xox[a-z](?:\.xox[a-z])?|xapp)-[A-Za-z0-9-]{8,}",
    r"(?:gh[pousr]_|npm_|hf_|gsk_|r8_|xai-|pplx-|lin_api_|ntn_)[A-Za-z0-9]{20,}",
    r"(?:github_pat_|gl(?:pat|rt|dt|ptt)-|pypi-AgE|dckr_pat_|hv[sb]\.|lsv2_(?:pt|sk)_|glsa_|GOCSPX-|ya29\.|tskey-[a-z]+-)[A-Za-z0-9_-]{20,}",
    r"(?:AKIA|ASIA)[A-Z0-9]{16}",
    r"AIza[A-Za-z0-9_-]{30,}",
    r"sk-(?:(?:proj|ant|svcacct|admin|or)-[A-Za-z0-9_-]{16,}|[A-Za-z0-9]{20,})",
    r"[sr]k_(?:live|test)_[A-Za-z0-9]{8,}",
    r"(?:do[opr]_v1_|shp(?:at|ca|ss)_|dapi|sbp_)[a-f0-9]{32,}",
    r"SG\.[A-Za-z0-9_-]{16,}\.[A-Za-z0-9_-]{16,}",
    r"AGE-SECRET-KEY-1[A-Z0-9]{50,}",
    r"whsec_[A-Za-z0-9+/=]{16,}",
    r"eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]*",
    r"hooks\.slack\.com/[a-z]+/([A-Za-z0-9/]{20,})",
    r"discord(?:app)?\.com/api/webhooks/[0-9]+/([A-Za-z0-9_-]{20,})",
    r"api\.telegram\.org/bot[0-9]+:([A-Za-z0-9_-]{20,})",
    r"https?://([A-Za-z0-9_-]{20,})@",
    r"[a-z_]+:([A-Za-z0-9_.!#%^+=-]+)@tcp\(",
];

static TOKEN: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!(r"(?-u:\b|\\n)(?:({}))", TOKENS.join(")|("))));

static KEY_START: LazyLock<Regex> =
    LazyLock::new(|| pattern("-----BEGIN [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----"));

static KEY_LINE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[ \t\r\n]|\\[rn])*(?:(?:Proc-Type|DEK-Info): [A-Za-z0-9,-]+|(-----END [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----)|([A-Za-z0-9+/=]+))",
    )
});

/// Up to the first `@`, and on to the last one before the host ends.
static URL_PASSWORD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"([A-Za-z0-9]+)://([^\s:/?#"'\\]*):([^\s"@]+(?:@[^\s"'@/?#\\,;&|]*)*)@"#)
});

pub fn tokens(text: &str) -> impl Iterator<Item = Range<usize>> {
    let found = TOKEN.is_match(text).then(|| TOKEN.captures_iter(text));
    let innermost = |found: regex::Captures<'_>| Some(found.iter().flatten().last()?.range());
    found.into_iter().flatten().filter_map(innermost)
}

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

/// `is_quoted` says that the text is the whole of a quotation or a field that no shell reads.
pub fn url_passwords(text: &str, is_quoted: bool) -> impl Iterator<Item = Range<usize>> {
    let found =
        (text.contains("://") && text.contains('@')).then(|| URL_PASSWORD.captures_iter(text));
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
        let trust = match is_quoted && !text.contains(char::is_whitespace) {
            true => Trust::Full,
            false => Trust::None,
        };
        let secret = &password.as_str()[..values::coverable(password.as_str(), trust, false)];
        let is_secret = secret.starts_with('/') && !secret.contains("/../")
            || values::is_secret(secret, Secrecy::Certain);
        is_secret.then_some(password.start()..password.start() + secret.len())
    })
}
