//! The small languages of sed, awk and jq, which can also run programs and open other files.

use std::sync::LazyLock;

use regex::Regex;

fn compiled(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is a valid literal")
}

/// Commands that print, delete or substitute. seds differ on a delimiter between brackets, so a
/// script with one there is not accepted.
static SED: LazyLock<Regex> = LazyLock::new(|| {
    let pattern =
        |d: char| format!(r"(?:[^\{d}\\\n\[]|\\.|\[\^?(?:\[:[a-z]+:\]|[^\{d}\]\[\n])+\])*");
    let address = format!(r"(?:[0-9]+(?:~[0-9]+)?|\+[0-9]+|\$|/{}/I?)", pattern('/'));
    let substitute = |d| {
        format!(
            r"s\{d}{}\{d}(?:[^\{d}\\\n]|\\(?s:.))*\{d}[gpiI0-9]*",
            pattern(d)
        )
    };
    let substitute = ['/', '|', '#', '@', ',', '!'].map(substitute).join("|");
    let place = format!(r"(?:{address}(?:,{address})?)? *!? *");
    let command = format!(r"(?:[pdqnNPDhHgGxl=]|{substitute}) *");
    // The text that is appended runs to the end of the script.
    let append = r"[aic](?:\\\n|\\| )(?:[^\\\n]|\\(?s:.))*";
    compiled(&format!(
        r"^(?:[\s;}}]|{place}(?:\{{|{command}[;\n}}]))*(?:{place}(?:{command}|{append}))?$"
    ))
});

static AWK_REACHES_OUT: LazyLock<Regex> =
    LazyLock::new(|| compiled(r"system|getline|ENVIRON|ARGV|ARGC|SYMTAB|@|\\\n|(?s:print.*[>|])"));

static JQ_REACHES_OUT: LazyLock<Regex> = LazyLock::new(|| {
    compiled(r"(?:^|[^.\w])(?:env|strenv|envsubst|import|include|load\w*|eval|system)\b|\$\s*ENV")
});

/// `%n` makes bash's `printf` set a variable.
static FORMAT_ASSIGNS: LazyLock<Regex> = LazyLock::new(|| compiled(r"%[^a-zA-Z%]*[hjlLtz]*n"));

pub fn is_plain_format(format: &str) -> bool {
    !FORMAT_ASSIGNS.is_match(format)
}

pub fn is_plain_sed(script: &str) -> bool {
    SED.is_match(script)
}

/// Output can only be redirected after a `print`, so `>` and `|` may come before the first one.
pub fn is_plain_awk(script: &str) -> bool {
    !AWK_REACHES_OUT.is_match(script) && !script.contains("|&")
}

pub fn is_plain_jq(script: &str) -> bool {
    !JQ_REACHES_OUT.is_match(script)
}
