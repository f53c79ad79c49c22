//! Programs whose arguments are another command.

use super::{Word, expand::Placed, scan::name_length};

const SHELLS: [&str; 6] = ["sh", "bash", "zsh", "dash", "ksh", "ash"];

/// These fetch credentials, and run what follows `--` with them.
const CREDENTIAL_WRAPPERS: [&str; 7] = [
    "aws-vault",
    "chamber",
    "doppler",
    "dotenv",
    "infisical",
    "op",
    "saml2aws",
];

/// A program, its flags without a value, those with one, and how many operands precede the command.
#[rustfmt::skip]
const WRAPPERS: [(&str, &str, &str, usize); 20] = [
    ("builtin", "", "", 0),
    ("busybox", "", "", 0),
    ("caffeinate", "-d -i -m -s -u", "-t -w", 0),
    ("chroot", "", "--userspec --groups", 1),
    ("command", "-p", "", 0),
    ("doas", "-n", "-u", 0),
    ("env", "- -i -0 --ignore-environment", "-u --unset -C --chdir", 0),
    ("exec", "-c -l", "-a", 0),
    ("flock", "-n -s -x -o --nonblock", "-w --timeout", 1),
    ("gtimeout", "--foreground --preserve-status", "-k -s --kill-after --signal", 1),
    ("ionice", "-t", "-c -n", 0),
    ("nice", "-5 -10 -19", "-n --adjustment", 0),
    ("nohup", "", "", 0),
    ("setsid", "-f -w", "", 0),
    ("stdbuf", "", "-i -o -e", 0),
    ("sudo", "-E -H -n -S -k -b -A -P --preserve-env --non-interactive", "-u -g -p --user --group -D --chdir", 0),
    ("time", "-p -v -l", "-f", 0),
    ("timeout", "-v --foreground --preserve-status", "-k -s --kill-after --signal", 1),
    ("watch", "-d -t -e -g -c", "-n --interval", 0),
    ("xargs", "-0 -r -t -x --null --no-run-if-empty --verbose", "-n -P -L -I -d -s --max-args --max-procs --delimiter", 0),
];

pub enum Inner {
    Command(Vec<Placed>),
    Script(Placed),
    /// A shell that reads its script from standard input.
    Input,
    /// It runs something, and what that is cannot be told.
    Unknown,
}

#[derive(Default)]
pub struct Wrapped {
    /// How many of the first words belong to the wrapper.
    pub own_words: usize,
    pub inner: Vec<Inner>,
    /// The indexes of the words that are `NAME=value`.
    pub assignments: Vec<usize>,
    pub changes_folder: bool,
}

/// Whether what it wraps can change the folder or the variables of the shell itself.
pub fn shares_shell(program: &str) -> bool {
    ["builtin", "command", "eval", "time"].contains(&program)
}

/// The length of the name in `NAME=value`.
pub fn assigned_name(text: &str) -> Option<usize> {
    Some(name_length(text)).filter(|length| *length > 0 && text[*length..].starts_with('='))
}

pub fn unwrap(program: &str, words: &[Placed]) -> Option<Wrapped> {
    let second = words.get(1).map(|it| it.word.text.as_str());
    match program {
        "command" if matches!(second, Some("-v" | "-V")) => None,
        _ if matches!(second, Some("--version" | "--help")) && words.len() == 2 => None,
        "eval" => Some(one(1, Inner::Script(Placed::joined(&words[1..])))),
        "find" => find(words),
        "su" | "flock" if words.iter().any(|it| it.word.text == "-c") => {
            let at = words.iter().position(|it| it.word.text == "-c")? + 1;
            Some(one(at, Inner::Script(words.get(at)?.clone())))
        }
        // They keep or run text that is read as commands later.
        "alias" | "trap" | "parallel" | "su" if words.len() > 1 => Some(one(1, Inner::Unknown)),
        _ if SHELLS.contains(&program) => shell(words),
        _ if CREDENTIAL_WRAPPERS.contains(&program) => {
            let at = words.iter().position(|it| it.word.text == "--")? + 1;
            (at < words.len()).then(|| one(at, Inner::Command(words[at..].to_vec())))
        }
        _ => listed(program, words),
    }
}

fn one(own_words: usize, inner: Inner) -> Wrapped {
    Wrapped {
        own_words,
        inner: vec![inner],
        ..Wrapped::default()
    }
}

fn shell(words: &[Placed]) -> Option<Wrapped> {
    let (mut at, mut letters) = (1, String::new());
    while let Some(flag) = words.get(at).map(|it| &it.word) {
        match flag.value() {
            Some("--noprofile" | "--norc" | "--login" | "--posix") => {}
            Some("--" | "-") => {
                at += 1;
                break;
            }
            Some(flag) if flag.starts_with(['-', '+']) => {
                let has_option = flag.ends_with('o');
                let option = words.get(at + 1).and_then(|it| it.word.value());
                let is_known = flag[1..]
                    .trim_end_matches('o')
                    .chars()
                    .all(|c| "celuxvsn".contains(c));
                if !is_known
                    || (has_option && !matches!(option, Some("pipefail" | "errexit" | "nounset")))
                {
                    return Some(one(1, Inner::Unknown));
                }
                letters.push_str(flag);
                at += usize::from(has_option);
            }
            None if !letters.contains('c') && flag.known_start().is_empty() => {
                return Some(one(1, Inner::Unknown));
            }
            _ => break,
        }
        at += 1;
    }
    match words.get(at) {
        Some(script) if letters.contains('c') => Some(one(at, Inner::Script(script.clone()))),
        Some(file) if !letters.contains('s') && !file.word.text.starts_with("/dev/") => None,
        _ => Some(one(at.min(words.len()), Inner::Input)),
    }
}

fn find(words: &[Placed]) -> Option<Wrapped> {
    let mut wrapped = Wrapped {
        own_words: words.len(),
        ..Wrapped::default()
    };
    let mut rest = words.iter().peekable();
    while let Some(action) = rest.next().map(|it| it.word.text.as_str()) {
        if ["-exec", "-execdir", "-ok", "-okdir"].contains(&action) {
            wrapped.changes_folder |= action.ends_with("dir");
            let mut command: Vec<Placed> = Vec::new();
            for word in rest.by_ref() {
                let follows_files = command.last().is_some_and(|it| it.word.text == "{}");
                if word.word.text == ";" || (word.word.text == "+" && follows_files) {
                    break;
                }
                command.push(filled_in(word, "{}"));
            }
            wrapped.inner.push(Inner::Command(command));
        }
    }
    (!wrapped.inner.is_empty()).then_some(wrapped)
}

/// A word in which `mark` is replaced when the line runs.
fn filled_in(placed: &Placed, mark: &str) -> Placed {
    let mut placed = placed.clone();
    let marked = placed.word.text.find(mark);
    placed.word.unknown_from = marked.into_iter().chain(placed.word.unknown_from).min();
    placed
}

fn listed(program: &str, words: &[Placed]) -> Option<Wrapped> {
    let &(_, switches, options, operands) = WRAPPERS.iter().find(|it| it.0 == program)?;
    let has = |list: &str, flag: &str| list.split(' ').any(|it| it == flag);
    let (mut wrapped, mut at, mut mark) = (Wrapped::default(), 1, None);
    while let Some(flag) = words.get(at).map(|it| it.word.text.as_str()) {
        if !flag.starts_with('-') {
            break;
        }
        at += 1;
        let is_long = flag.starts_with("--");
        let (name, attached) = match is_long {
            true => flag.split_once('=').unwrap_or((flag, "")),
            false => flag.split_at_checked(2).unwrap_or((flag, "")),
        };
        if flag == "--" {
            break;
        } else if has(options, name) {
            let is_apart = name == flag;
            let next = words.get(at).map_or("", |it| &it.word.text);
            at += usize::from(is_apart);
            wrapped.changes_folder |= ["-C", "-D", "--chdir"].contains(&name);
            mark = mark.or((name == "-I").then_some(if is_apart { next } else { attached }));
        } else if !has(switches, flag)
            && (is_long || !flag[1..].chars().all(|c| has(switches, &format!("-{c}"))))
        {
            return Some(one(words.len(), Inner::Unknown));
        }
    }
    at += operands;
    while ["env", "sudo"].contains(&program)
        && (words.get(at)).is_some_and(|it| assigned_name(it.word.known_start()).is_some())
    {
        wrapped.assignments.push(at);
        at += 1;
    }
    let (own, command) = words.split_at_checked(at).filter(|it| !it.1.is_empty())?;
    wrapped.own_words = at;
    wrapped.changes_folder |= program == "chroot";
    if own.iter().any(|it| it.word.may_split || it.word.is_pattern) {
        wrapped.inner.push(Inner::Unknown);
    }
    wrapped.inner.push(match (program, mark) {
        ("watch", _) => Inner::Script(Placed::joined(command)),
        ("xargs", Some(mark)) => {
            Inner::Command(command.iter().map(|it| filled_in(it, mark)).collect())
        }
        ("xargs", None) => {
            let end = command.last().map_or(0, |it| it.word.range.end);
            let word = Word {
                range: end..end,
                text: "{}".into(),
                unknown_from: Some(0),
                is_pattern: false,
                may_split: true,
                is_stream: false,
            };
            Inner::Command(
                [
                    command,
                    &[Placed {
                        word,
                        origins: None,
                    }],
                ]
                .concat(),
            )
        }
        _ => Inner::Command(command.to_vec()),
    });
    Some(wrapped)
}
