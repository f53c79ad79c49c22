//! What a phone's keyboard, or Slack itself, may do to the text of an input.

use std::{borrow::Cow, collections::HashSet, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::Regex;

/// What a phone's keyboard puts in place of straight quotes and `--`.
const TYPOGRAPHY: [char; 5] = ['‘', '’', '“', '”', '—'];

pub static EMOJI: LazyLock<Regex> = LazyLock::new(|| {
    let one = r"\p{Extended_Pictographic}[\x{FE0F}\p{Emoji_Modifier}]?";
    pattern(&format!(
        r"\p{{Regional_Indicator}}{{2}}|[0-9#*]\x{{FE0F}}\x{{20E3}}|{one}(?:\x{{200D}}{one})*"
    ))
});

/// Slack's name for an emoji, such as `:rocket:`.
static EMOJI_NAME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r":(?:[+-]1|100|[0-9]*[a-z][a-z0-9_-]*):(?::skin-tone-[2-6]:)?"));

static CODE_FIELD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i-u:command|cmd|(?:^|_|shell|java)script|sql|query|code|args|argv|statement|patch|diff|path|regex|filter)",
    )
});

static PROSE_FIELD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?i-u:body|message|text|subject|description|comment|title|note|reason|summary)$")
});

/// A flag, a call, an assignment, an operator or a statement of SQL.
static CODE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"(?m: --?[a-z]|[a-z]\(|=|&&| \| |[;{]$|^#!|^ *[a-z_]+: ["']|^(?:SELECT|INSERT|UPDATE|DELETE|DROP|ALTER|CREATE) )"#,
    )
});

/// Whether the edit adds a curled quote or a dash to code, where it changes what runs. In an email
/// it is only good typography.
pub fn curls_code(field: &str, shown: &str, typed: &str) -> bool {
    let is_code = match PROSE_FIELD.is_match(field) {
        true => shown.starts_with(['{', '[']) && shown.contains('"'),
        false => CODE.is_match(shown),
    };
    (is_code || CODE_FIELD.is_match(field)) && typography_in(typed) > typography_in(shown)
}

/// The apostrophe of a word such as "don’t" does not count.
fn typography_in(text: &str) -> usize {
    let signs = text.match_indices(TYPOGRAPHY).filter(|(at, sign)| {
        let (before, after) = (&text[..*at], &text[at + sign.len()..]);
        *sign != "’"
            || !before.ends_with(char::is_alphabetic)
            || !after.starts_with(char::is_alphabetic)
    });
    signs.count()
}

/// Slack may give an emoji back as its `:name:`. This puts back those that the input started with.
pub fn with_emoji<'a>(shown: &str, typed: &'a str) -> Result<Cow<'a, str>, String> {
    let written: HashSet<_> = EMOJI_NAME.find_iter(shown).map(|it| it.as_str()).collect();
    let kept: HashSet<_> = EMOJI.find_iter(typed).map(|it| it.as_str()).collect();
    let (mut lost, mut names) = (
        Vec::from_iter(EMOJI.find_iter(shown)),
        Vec::from_iter(EMOJI_NAME.find_iter(typed)),
    );
    lost.retain(|emoji| !kept.contains(emoji.as_str()));
    names.retain(|name| !written.contains(name.as_str()));
    if lost.is_empty() || names.is_empty() {
        return Ok(typed.into());
    }
    if lost.len() != names.len() {
        return Err(format!(
            "Slack sent an emoji as {}, which the agent would use as it is. Keep the emoji as they \
             were, or remove them all.",
            names[0].as_str()
        ));
    }
    let (mut text, mut done) = (String::new(), 0);
    for (name, emoji) in names.iter().zip(lost) {
        text.extend([&typed[done..name.start()], emoji.as_str()]);
        done = name.end();
    }
    Ok((text + &typed[done..]).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typography_is_refused_only_in_code() {
        for (field, shown, is_code) in [
            ("body", "Hi Ann,\nsee \"the plan\" at x.example/?a=1", false),
            ("content", "Thanks for your order.", false),
            ("description", "Ship it", false),
            ("body", r#"{"a": "b"}"#, true),
            ("sql_text", "select 1", true),
            ("input", "git push --force", true),
            ("content", "print('a')", true),
        ] {
            let typed = format!("{shown} — “now”");
            assert_eq!(
                curls_code(field, shown, &typed),
                is_code,
                "{field}: {shown}"
            );
        }
    }

    #[test]
    fn an_emoji_that_comes_back_as_its_name_is_put_back() {
        let shown = "🚀 at 10:30:00 :ok: 👍🏽";
        let typed = ":rocket: at 11:45:00 :ok: :+1::skin-tone-4:";
        assert_eq!(with_emoji(shown, typed).unwrap(), "🚀 at 11:45:00 :ok: 👍🏽");
        assert_eq!(with_emoji(shown, "none").unwrap(), "none");
        assert!(with_emoji(shown, ":rocket: only").is_err());
    }
}
