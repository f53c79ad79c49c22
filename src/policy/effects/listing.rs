//! What `{}` stands for in a command that `find -exec` or `xargs` runs.

use super::survey::Listing;
use crate::shell::{Command, Word};

const MOST_FILTERS: usize = 4;
const MOST_WORDS: usize = 64;

fn values(words: &[Word]) -> Option<Vec<&str>> {
    (words.len() <= MOST_WORDS).then(|| words.iter().map(Word::value).collect())?
}

pub fn of(command: &Command, all: &[Command]) -> Option<Listing> {
    let wrapper = all.get(command.wrapped_by?)?;
    if wrapper.program()? == "find" {
        return found_by(&values(&wrapper.words)?);
    }
    let mut source = Some(wrapper).filter(|it| it.program() == Some("xargs"))?;
    let own = values(wrapper.words.get(..wrapper.own_words?)?)?;
    if own
        .iter()
        .any(|word| word.starts_with("-d") || word.starts_with("--d"))
    {
        return None;
    }
    for _ in 0..=MOST_FILTERS {
        if source
            .redirections
            .iter()
            .any(|it| it.target.text != "/dev/null")
        {
            return None;
        }
        source = all
            .get(source.piped_from?)
            .filter(|it| it.own_words.is_none())?;
        let words = values(&source.words)?;
        let is_count =
            |word: &&str| *word == "-n" || word.trim_start_matches('-').parse::<u32>().is_ok();
        match words[..] {
            ["find", ..] => return found_by(&words),
            ["git", "ls-files", ref rest @ ..] => return tracked(rest),
            ["sort"] | ["sort", "-u" | "-z"] | ["uniq"] => {}
            ["head" | "tail", ref rest @ ..]
                if rest.iter().all(is_count)
                    && rest.first().is_none_or(|it| it.starts_with('-')) => {}
            ["grep", "-v", pattern] if !pattern.starts_with('-') => {}
            _ => return None,
        }
    }
    None
}

fn tracked(words: &[&str]) -> Option<Listing> {
    let named = words.iter().filter(|word| !["-z", "--"].contains(word));
    let mut patterns: Vec<_> = named
        .map(|word| format!("{word}{}", if word.contains('*') { "" } else { "/*" }))
        .collect();
    if patterns.is_empty() {
        patterns.push("*".into());
    }
    let is_plain = !patterns.iter().any(|it| it.starts_with(['-', ':']));
    is_plain.then_some(Listing {
        patterns,
        may_have_links: true,
    })
}

fn found_by(words: &[&str]) -> Option<Listing> {
    let count = words
        .iter()
        .skip(1)
        .take_while(|it| !it.starts_with(['-', '(', '!']))
        .count();
    let (starts, tests) = words.get(1..)?.split_at(count);
    if tests
        .iter()
        .any(|it| ["-printf", "-ls", "-regex", "-iregex", ","].contains(it))
    {
        return None;
    }
    // A test after the first action does not narrow what that action gets.
    let tests = tests
        .split(|it| it.starts_with("-exec") || it.starts_with("-ok") || it.starts_with("-print"))
        .next()?;
    let has_negated_group = tests.windows(2).any(|it| matches!(it, ["!" | "-not", "("]));
    let mut listing = Listing {
        patterns: Vec::new(),
        may_have_links: false,
    };
    for branch in tests.split(|it| ["-o", "-or"].contains(it)) {
        let value_of = |flags: &[&str]| {
            let is_negated = |at: usize| {
                has_negated_group || (at > 0 && ["!", "-not"].contains(&branch[at - 1]))
            };
            let at =
                (0..branch.len()).find(|at| flags.contains(&branch[*at]) && !is_negated(*at))?;
            branch.get(at + 1).copied()
        };
        listing.may_have_links |= value_of(&["-type"]) != Some("f");
        let name = value_of(&["-name", "-iname", "-path", "-ipath"]).unwrap_or("*");
        let starts = if starts.is_empty() { &["."] } else { starts };
        (listing.patterns).extend(starts.iter().map(|start| format!("{start}/{name}")));
    }
    Some(listing)
}
