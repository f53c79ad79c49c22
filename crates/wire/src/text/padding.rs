//! Padding, which could push the rest of a text out of sight.

use std::{borrow::Cow, sync::LazyLock};

use regex::{Captures, Regex};

use super::pattern;

/// In columns. Indented code and aligned tables stay under it.
const WIDEST_GAP: usize = 24;

/// Spaces of every width, and the letters and signs that are drawn as one.
const BLANK: &str = r"[\t\p{Zs}\x{115F}\x{1160}\x{2800}\x{3164}\x{FFA0}]";

/// A line break is never counted as a space, since a shell starts another command after it.
static PADDING: LazyLock<Regex> = LazyLock::new(|| {
    let hidden = r"[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}&&[^\n\t]]";
    pattern(&format!(
        r"(\n(?:{BLANK}*\r?\n){{3,}})|({BLANK}{{6,}})|{hidden}{{9,}}"
    ))
});

/// Puts `[900 spaces]`, `[900 blank lines]` or `[900 hidden characters]` in place of a long run.
pub fn collapsed(text: &str) -> Cow<'_, str> {
    PADDING.replace_all(text, |found: &Captures<'_>| {
        let run = &found[0];
        let count = run.chars().count();
        let width = |c: char| if c == ' ' { 1 } else { 4 };
        match (found.get(1), found.get(2)) {
            (Some(_), _) => format!("\n[{} blank lines]\n", run.matches('\n').count() - 1),
            (_, Some(_)) if run.chars().map(width).sum::<usize>() <= WIDEST_GAP => run.into(),
            (_, Some(_)) => format!("[{count} spaces]"),
            _ => format!("[{count} hidden characters]"),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_runs_of_any_kind_are_counted() {
        for (unit, times, expected) in [
            (" ", 900, "a[900 spaces]b"),
            ("\t", 900, "a[900 spaces]b"),
            ("\u{A0}\u{3000}\u{2800}", 300, "a[900 spaces]b"),
            ("\n", 901, "a\n[900 blank lines]\nb"),
            ("\n \r", 4, "a\n[3 blank lines]\n \rb"),
            ("\u{200B}\r", 450, "a[900 hidden characters]b"),
        ] {
            assert_eq!(collapsed(&format!("a{}b", unit.repeat(times))), expected);
        }
    }

    #[test]
    fn ordinary_layout_stays_and_a_line_break_is_never_swallowed() {
        let code = "def f():\n\t\treturn 1\n\n\nx        = 2\n                y";
        assert_eq!(collapsed(code), code);
        let gap = " ".repeat(50);
        assert_eq!(
            collapsed(&format!("ls{gap}\n{gap}rm")),
            "ls[50 spaces]\n[50 spaces]rm"
        );
    }
}
