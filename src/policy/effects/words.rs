//! What the words in a name say: of a task, a variable, an address or something searched for.

use super::{Effect, catalog::List, paths::Access, survey::Survey};
use crate::shell::Word;

const LONGEST_NAME: usize = 256;
const CHANGES_WHAT_RUNS: &str = "Sets a variable that can change what runs";

/// `testDebugUnitTest` and `test:unit` have the words `test`, `debug`, `unit` and so on.
fn words(name: &str) -> Vec<String> {
    let (mut all, mut before) = (String::new(), ' ');
    for c in name.chars().take(LONGEST_NAME) {
        if c.is_uppercase() && before.is_lowercase() {
            all.push(' ');
        }
        all.push(if c.is_alphanumeric() {
            c.to_ascii_lowercase()
        } else {
            ' '
        });
        before = c;
    }
    all.split_whitespace().map(String::from).collect()
}

/// The host of an address, unless that is this machine.
fn remote_host(text: &str) -> Option<&str> {
    let authority = text
        .split_once("://")?
        .1
        .split(['/', '?', '#', '\\'])
        .next()?;
    let host = authority.rsplit('@').next()?.split(':').next()?;
    (!is_local(host)).then_some(host)
}

fn is_local(host: &str) -> bool {
    ["", "localhost", "127.0.0.1", "0.0.0.0"].contains(&host)
}

impl Survey<'_> {
    fn has_word(&self, list: List, name: &str) -> bool {
        words(name).iter().any(|word| self.catalog.has(list, word))
    }

    /// `test:unit` is, and neither `deploy` nor `build-and-push` is.
    pub fn is_build_task(&self, name: &str) -> bool {
        let words = words(name);
        let is = |list, word: &String| self.catalog.has(list, word);
        let is_variant = matches!(&words[..], [verb, kind] if ["build", "assemble", "compile"].contains(&verb.as_str())
            && ["release", "prod", "production"].contains(&kind.as_str()));
        let own = self::words(name.rsplit(':').next().unwrap_or(name));
        let mut ends = words
            .first()
            .into_iter()
            .chain(own.first())
            .chain(words.last());
        let is_risky = words
            .iter()
            .any(|word| is(List::RiskyWords, word) || is(List::LiveWords, word));
        // A build word at the end is not enough if a verb that we do not know comes first.
        let is_named = words.len() <= 2
            || words
                .first()
                .into_iter()
                .chain(own.first())
                .any(|word| is(List::BuildWords, word));
        let is_file = self.catalog.has(List::Public, name);
        is_variant
            || (!is_risky
                && !is_file
                && is_named
                && name.len() < LONGEST_NAME
                && ends.any(|word| is(List::BuildWords, word)))
    }

    pub fn names_secret(&self, text: &str) -> bool {
        let text = text.to_lowercase().replace(['-', ' '], "_");
        (self.catalog.list(List::SecretWords)).any(|word| text.contains(word))
    }

    pub fn address(&mut self, text: &str) -> bool {
        let host = remote_host(text);
        host.inspect(|host| self.note(Effect::Network, host))
            .is_some()
    }

    /// A word that a build or an unknown program is given: it may hold paths, or name a live system.
    pub fn any(&mut self, text: &str, is_pattern: bool) {
        if self.address(text) || !self.may_go_on(1) {
            return;
        }
        if text.starts_with('-') {
            let name = text.split('=').next().unwrap_or(text);
            if words(name)
                .iter()
                .any(|word| ["deploy", "publish", "push", "upload"].contains(&word.as_str()))
            {
                self.note(Effect::Network, name);
            }
        }
        let is_file = self
            .catalog
            .has(List::Public, text.split("::").next().unwrap_or(text));
        if !is_file && self.has_word(List::LiveWords, text) {
            self.effects
                .note(Effect::Unknown, "May act on a live system", text);
        }
        let text = text.split_once("://").map_or(text, |it| it.1);
        for part in text.split(['=', ',', ':', ';', ' ', '@']) {
            let path = match part.starts_with('-') {
                true => part.find(['/', '.', '~']).map_or("", |at| &part[at..]),
                false => part,
            };
            // A bare word, such as a test's name, is seldom a file.
            if path.contains(['/', '.', '~', '_']) || path.starts_with(char::is_uppercase) {
                self.path(path, is_pattern, Access::Any);
            }
        }
    }

    pub fn variable_read(&mut self, name: &str) {
        let is_folder = ["PATH", "HOME", "PWD", "SHELL"].contains(&name) || name.ends_with("_HOME");
        let is_key =
            |word: &String| ["key", "token", "url", "dsn", "pass"].contains(&word.as_str());
        if self.names_secret(name) || words(name).iter().any(is_key) {
            self.note(Effect::Secret, &format!("${name}"));
        } else if !is_folder && !self.catalog.has(List::HarmlessVariables, name) {
            (self.effects).note(
                Effect::Unknown,
                "Reads a variable that may hold a credential",
                name,
            );
        }
    }

    /// With `is_exported`, programs will see it. Without, they do if it was exported before.
    pub fn variable_set(&mut self, name: &str, value: &Word, is_exported: bool) {
        let is_listed = |text: &str| self.catalog.has(List::HarmlessVariables, text);
        let is_one_word = value
            .value()
            .is_some_and(|it| !it.contains([' ', '\t', '\n']));
        if is_one_word && is_listed(&format!("{name}={}", value.text)) {
            return;
        }
        let is_host =
            is_exported && name.to_lowercase().ends_with("host") && !is_local(&value.text);
        if self.catalog.has(List::RiskyVariables, name) || is_host {
            return self.effects.note(Effect::Unknown, CHANGES_WHAT_RUNS, name);
        }
        if !is_exported {
            return;
        }
        if !is_listed(name) || value.text.contains('/') {
            self.note(Effect::Build, name);
        }
        match value.value() {
            Some(text) if is_one_word || text.starts_with('-') => self.any(text, false),
            _ => self.effects.note(Effect::Unknown, CHANGES_WHAT_RUNS, name),
        }
    }
}
