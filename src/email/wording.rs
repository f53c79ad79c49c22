//! Every word of an email. It is plain text, and the console's links are the only links in it.

use std::sync::LazyLock;

use pausegate_wire::{
    text::{pattern, readable_line, shortened},
    time::{Span, Time},
    words::need,
};
use regex::Regex;

use crate::{config::Config, display::MaskedPause};

/// A digest names this many requests, and counts the rest.
const MOST_LISTED: usize = 20;
const FOOTER: &str = "Quoted text is the agent's, with secrets masked and links broken by [.] and [:].\n\
    Opening a link decides nothing, and neither does a reply.\n";

/// The dot of what a mail program could take for a host's name or an IP address.
static HOST_DOT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"[.。．｡]\p{L}[\p{L}\p{M}]|\d\.\d+\.\d+\.\d"));

pub struct Letter {
    pub subject: String,
    pub body: String,
    /// Equal for letters about the same pauses and tiers.
    pub about: String,
}

/// Agent text on one line, which no mail program makes a link of or decodes into other text.
fn inert(text: &str, most: usize) -> String {
    let line = readable_line(text);
    let line = shortened(&line, most);
    let broken = HOST_DOT.replace_all(&line, |found: &regex::Captures| {
        found[0].replace(['.', '。', '．', '｡'], "[.]")
    });
    broken.replace("://", "[:]//").replace("=?", "=[?]")
}

fn paragraph(pause: &MaskedPause, console: &str, longest: usize, now: Time) -> String {
    let expiry = pause.expires_at.map_or_else(String::new, |at| {
        let (time, left) = (at.timestamp().to_string(), Span(at.since(now)));
        let minute = time.get(..16).unwrap_or(&time).replace('T', " ");
        format!("It expires at {minute} UTC, in {left}.\n")
    });
    let why = (pause.why.as_ref()).map_or_else(String::new, |why| {
        format!("Why it asks:\n\n> {}\n\n", inert(why, 600))
    });
    format!(
        "{}, from the agent {}:\n\n> {}\n\n{why}{expiry}{console}/pauses/{}\n\n",
        need(pause.reason),
        pause.key,
        inert(&pause.summary, longest),
        pause.id,
    )
}

pub fn letter(pauses: &[MaskedPause], config: &Config, now: Time) -> Letter {
    let console = config.console_url("").unwrap_or_default();
    let about = pauses.iter().map(|it| format!("{}/{} ", it.id, it.tier));
    let (subject, body) = match pauses {
        [pause] => (
            format!("{}: {}", need(pause.reason), inert(&pause.summary, 100)),
            paragraph(pause, &console, 2000, now),
        ),
        _ => {
            let subject = format!("{} requests wait for you", pauses.len());
            let mut soonest: Vec<_> = pauses.iter().collect();
            soonest.sort_by_key(|pause| (pause.expires_at.is_none(), pause.expires_at));
            let listed = soonest.iter().take(MOST_LISTED);
            let listed: String = listed.map(|it| paragraph(it, &console, 200, now)).collect();
            let rest = match pauses.len().saturating_sub(MOST_LISTED) {
                0 => String::new(),
                more => format!("The console has the other {more}.\n\n"),
            };
            let body = format!("{subject}. See them all in the console:\n{console}\n\n");
            (subject, body + &listed + &rest)
        }
    };
    Letter {
        subject: format!("[Pausegate] {subject}"),
        body: body + FOOTER,
        about: about.collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agent_text_makes_no_link_no_line_and_no_encoded_word() {
        for (text, safe) in [
            ("see https://a.example/x", "see https[:]//a[.]example/x"),
            (
                "www.example.com or 10.0.0.1",
                "www[.]example[.]com or 10[.]0[.]0[.]1",
            ),
            (
                "a\r\nBcc: b@example.org",
                "a[U+000D]\\nBcc: b@example[.]org",
            ),
            ("=?utf-8?q?Hi?=", "=[?]utf-8?q?Hi?="),
            ("Refund 4.50. Then stop.", "Refund 4.50. Then stop."),
        ] {
            assert_eq!(inert(text, 100), safe);
        }
    }
}
