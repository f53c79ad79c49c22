//! What the words of one command say about each other, whether a shell split them or a list did.

use super::{
    names::{Names, Secrecy, is_among, is_keyword},
    random::looks_generated,
    work,
};

/// Matches part of every command that has a secret and no telling name in it.
pub const CUES: &str = r"mysql|maria|mongo|redis|valkey|login|curl|sqlcmd|bcp|ldap|zip|7z|mosquitto|openssl|sudo|smbclient|psexec|unseal|http|\bnet1?\b|schtasks|rabbitmqctl";

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    /// `-p VALUE` or `-pVALUE`.
    Password,
    /// `-pVALUE` alone: after a blank comes something else, such as the name of a database.
    Attached,
    /// `-u USER:VALUE`, with this separator.
    AfterUser(char),
    /// The program is listed only so that its flags are not read as those of an earlier one.
    Nothing,
}

/// Programs, and those of their flags that take a secret without a name that says so.
const FLAGS: &[(&str, &str, Takes)] = &[
    (
        "mysql mysqldump mysqladmin mysqlimport mysqlcheck mysqlsh mariadb mariadb-dump 7z 7za",
        "-p",
        Takes::Attached,
    ),
    (
        "sshpass login psexec psexec.exe PsExec PsExec.exe PSEXEC mongo mongosh mongodump mongorestore mongoexport mongoimport",
        "-p",
        Takes::Password,
    ),
    ("redis-cli valkey-cli", "-a", Takes::Password),
    (
        "sqlcmd bcp zip unzip mosquitto_pub mosquitto_sub",
        "-P",
        Takes::Password,
    ),
    (
        "ldapsearch ldapadd ldapmodify ldapdelete ldappasswd",
        "-w",
        Takes::Password,
    ),
    (
        "schtasks schtasks.exe SCHTASKS",
        "/RP /rp /P /p",
        Takes::Password,
    ),
    ("cmdkey cmdkey.exe CMDKEY", "/pass: /PASS:", Takes::Password),
    ("ssh-keygen", "-N -P", Takes::Password),
    ("openssl", "-k -K", Takes::Password),
    ("curl", "-u -U --user --proxy-user", Takes::AfterUser(':')),
    ("http https", "-a --auth", Takes::AfterUser(':')),
    ("smbclient", "-U --user", Takes::AfterUser('%')),
    ("ssh scp sftp rsync psql mkdir", "", Takes::Nothing),
];

/// Their `--password` only asks for a prompt, so the next word is what they act on.
const PROMPTING: &str = "createdb createuser pg_dump pg_restore vacuumdb reindexdb";
/// The same is true of these, but people do write a password there by mistake.
const MOSTLY_PROMPTING: &str = "psql mysql mysqldump mysqladmin mariadb";

/// Every argument of these is a file, a process or a database, whatever it is called.
const WITHOUT_SECRETS: &str = "rm rmdir unlink shred truncate wipefs mv cp ln chmod chown chgrp dd mkdir touch tar kill \
     pkill killall ls dropdb dropuser";
const WRAPPERS: &str = "sudo doas env time nice nohup exec command xargs busybox then do else";

/// These hand their arguments to a shell, which takes a second look at what was quoted.
const EVALUATORS: &str = "eval ssh watch su xargs parallel trap alias source tmux screen at";
const SHELLS: &str = "sh bash dash zsh ksh ash fish pwsh powershell cmd";

/// A secret that runs from `offset` to the end of a word.
pub struct Found {
    pub word: usize,
    pub offset: usize,
    pub secrecy: Secrecy,
}

fn program(word: &str) -> &str {
    let end = work::last(word, 32);
    end.rsplit(['/', '\\']).next().unwrap_or(end)
}

fn is_program(word: &str, list: &str) -> bool {
    let program = program(word);
    let mut listed = list.as_bytes().split(|byte| *byte == b' ');
    listed.any(|it| it == program.as_bytes())
}

/// The index of the program, after any variables and wrappers such as `sudo`.
pub fn program_index(words: &[&str]) -> Option<usize> {
    let is_preamble =
        |it: &&str| it.starts_with('-') || it.contains('=') || is_program(it, WRAPPERS);
    words.iter().position(|word| !is_preamble(word))
}

/// The index of the program, if none of the words after it can be a secret.
pub fn without_secrets_from(words: &[&str]) -> Option<usize> {
    let first = program_index(words);
    let is_removal = |pair: &[&str]| {
        is_program(pair[0], "rm") && ["-r", "-f", "-R"].iter().any(|it| pair[1].starts_with(it))
    };
    (first.filter(|index| is_program(words[*index], WITHOUT_SECRETS)))
        .or_else(|| words.windows(2).position(is_removal))
}

/// Whether the command runs its arguments, or its input, as shell code.
pub fn evaluates(words: &[&str], is_piped: bool) -> bool {
    let is_flag = |word: &&str| word.starts_with('-');
    words.first().is_some_and(|first| first.starts_with('$'))
        || words.iter().enumerate().any(|(index, word)| {
            // `at` and `watch` are English too, so they count only where a program can stand.
            let leads = index == 0 || !is_program(word, "at watch screen source");
            (is_program(word, EVALUATORS) && leads)
                || (is_program(word, SHELLS)
                    && (is_piped || words.get(index + 1).is_some_and(is_flag)))
        })
}

pub fn has_shell(words: &[&str]) -> bool {
    words.iter().any(|word| is_program(word, SHELLS))
}

/// Whether the command takes a password on its standard input.
pub fn reads_password(words: &[&str]) -> bool {
    let is_telling = |word: &&str| is_among(word, "--password-stdin --with-token chpasswd");
    words.iter().any(is_telling) || words.starts_with(&["sudo", "-S"])
}

pub fn secrets(words: &[&str], names: &Names) -> Vec<Found> {
    let words = &words[..without_secrets_from(words).unwrap_or(words.len())];
    let mut found = Vec::from_iter(htpasswd_password(words));
    found.extend((0..words.len()).filter_map(|index| operand_password(words, index)));
    let (mut flags, mut prompting, mut names_a_secret) = (None, "", false);
    let creates_secret = words.windows(2).any(|pair| pair == ["create", "secret"]);
    for (index, word) in words.iter().enumerate() {
        work::count(word.len());
        let next = words.get(index + 1).copied().unwrap_or_default();
        let mut add = |word, offset, secrecy| {
            found.push(Found {
                word,
                offset,
                secrecy,
            });
        };
        if let Some((_, list, takes)) = FLAGS.iter().find(|(it, ..)| is_program(word, it)) {
            flags = Some((*list, *takes));
        }
        if is_program(word, PROMPTING) || is_program(word, MOSTLY_PROMPTING) {
            prompting = word;
        }
        if let Some((ahead, offset, secrecy)) = flags.and_then(|it| short_flag(word, next, it)) {
            add(index + ahead, offset, secrecy);
        } else if let Some(rest) = word
            .strip_prefix("--from-literal")
            .filter(|_| creates_secret)
        {
            let (ahead, pair, start) = match rest.strip_prefix('=') {
                Some(pair) => (0, pair, word.len() - pair.len()),
                None => (1, next, 0),
            };
            if let Some(end) = pair.find('=') {
                add(index + ahead, start + end + 1, Secrecy::Certain);
            }
        } else if let Some((name, _)) = word.split_once('=') {
            // Elsewhere the word may be a whole script, in which the value ends at a blank.
            let previous = index.checked_sub(1).map_or("", |it| words[it]);
            let is_variable = is_among(previous, "-e --env env export --build-arg")
                && !name.contains(char::is_lowercase);
            let is_whole = (name.starts_with('-') || is_variable) && is_name(name);
            if let Some(secrecy) = names.secrecy(name).filter(|_| is_whole) {
                add(index, name.len() + 1, secrecy);
            }
        } else if can_be_value(next) {
            let secrecy = match *word {
                "--password" if is_program(prompting, PROMPTING) => None,
                "--password" if !prompting.is_empty() => Some(Secrecy::Possible),
                "--value" | "--body" if names_a_secret => Some(Secrecy::Certain),
                // It is the name of a stored secret as often as a secret.
                "--secret" => names.secrecy(word).min(Some(Secrecy::Possible)),
                _ if word.starts_with('-') && is_name(word) => names.secrecy(word),
                _ => word_before_value(word, names),
            };
            secrecy.inspect(|secrecy| add(index + 1, 0, *secrecy));
        }
        if words.len() > index + 2 && !word.starts_with('-') && !names_a_secret {
            let is_naming = index > 0 && is_among(words[index - 1], "--name --key -n");
            names_a_secret = (*word == "secret" && next == "set")
                || (is_naming && names.secrecy(word) > Some(Secrecy::Faint));
        }
    }
    found
}

/// `htpasswd -b FILE USER VALUE`, where `-n` stands in for the file.
fn htpasswd_password(words: &[&str]) -> Option<Found> {
    let start = 1 + (words.iter()).position(|word| is_program(word, "htpasswd"))?;
    let is_option = |word: &&&str| word.starts_with('-') || word.parse::<u32>().is_ok();
    let options: Vec<_> = words[start..].iter().take_while(is_option).collect();
    let has = |letter| options.iter().any(|option| option.contains(letter));
    let word = start + options.len() + if has('n') { 1 } else { 2 };
    (has('b') && word < words.len()).then_some(Found {
        word,
        offset: 0,
        secrecy: Secrecy::Certain,
    })
}

/// `net user NAME VALUE`, `net use DRIVE \\HOST\SHARE VALUE` and `rabbitmqctl add_user NAME VALUE`,
/// whose program is at `index`. Switches such as `/add` may stand anywhere among the operands.
fn operand_password(words: &[&str], index: usize) -> Option<Found> {
    let (name, verb) = (program(words[index]), *words.get(index + 1)?);
    let is_net = is_among(name, "net net.exe net1 net1.exe");
    let rest = index + 2..words.len().min(index + 12);
    let mut operands = rest.clone().filter(|it| !words[*it].starts_with('/'));
    let word = if is_net && is_among(verb, "use") {
        operands.find(|it| words[*it].starts_with(r"\\"))?;
        operands.next()?
    } else if (is_net && is_among(verb, "user users"))
        || (name == "rabbitmqctl" && is_among(verb, "add_user change_password authenticate_user"))
    {
        operands.nth(1)?
    } else {
        return None;
    };
    // "Net user growth slowed" is English.
    let has_switch = words[rest].iter().any(|it| it.starts_with('/'));
    let is_command = !is_net || has_switch || (name != "Net" && word + 1 == words.len());
    Some(Found {
        word,
        offset: 0,
        secrecy: match is_command {
            true => Secrecy::Certain,
            false => Secrecy::Possible,
        },
    })
}

/// As in `Bearer VALUE` and `config set requirepass VALUE`.
fn word_before_value(word: &str, names: &Names) -> Option<Secrecy> {
    let name = word.rsplit(':').next().filter(|name| is_name(name))?;
    let is_telling = is_among(name, "bearer unseal")
        || name == "AUTH"
        || (name.len() > 5 && names.secrecy(name) >= Some(Secrecy::Certain));
    is_telling.then_some(Secrecy::Possible)
}

fn is_name(word: &str) -> bool {
    (word.chars()).all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

fn can_be_value(word: &str) -> bool {
    let is_flag = word.starts_with("--") || (word.starts_with('-') && !looks_generated(word));
    let is_url = word.starts_with("http://") || word.starts_with("https://");
    !(word.is_empty() || is_flag || is_url || is_keyword(word))
}

/// How many words ahead the secret is, where in that word it starts, and how sure that is.
fn short_flag(
    word: &str,
    next: &str,
    (flags, takes): (&str, Takes),
) -> Option<(usize, usize, Secrecy)> {
    let is_cluster = |flag: &str| {
        let letters = word
            .strip_prefix('-')
            .and_then(|it| it.strip_suffix(&flag[1..]));
        matches!(takes, Takes::AfterUser(_))
            && letters.is_some_and(|it| it.chars().all(|c| "sSfLkiv".contains(c)))
    };
    let mut flags = flags.split(' ').filter(|flag| !flag.is_empty());
    let (ahead, offset) = flags.find_map(|flag| match word.strip_prefix(flag) {
        Some("") => Some((1, 0)),
        Some(_) if flag.ends_with(':') => Some((0, flag.len())),
        Some(_) if flag.starts_with('/') => None,
        Some(rest) if rest.starts_with('=') => Some((0, flag.len() + 1)),
        Some(_) if flag.len() == 2 && word != "-key" && word != "-keyout" => Some((0, 2)),
        _ => is_cluster(flag).then_some((1, 0)),
    })?;
    let value = &[word, next][ahead][offset..];
    let is_ports = value.contains(':') && value.chars().all(|c| "0123456789.:".contains(c));
    match takes {
        _ if is_ports || (ahead == 1 && !can_be_value(value)) => None,
        Takes::AfterUser(separator) => {
            Some((ahead, offset + value.find(separator)? + 1, Secrecy::Certain))
        }
        Takes::Attached if ahead == 1 => Some((1, 0, Secrecy::Possible)),
        _ => Some((ahead, offset, Secrecy::Certain)),
    }
}
