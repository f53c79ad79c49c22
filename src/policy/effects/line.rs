//! The effects of a shell line.

use super::{
    Effect, arguments::system_name, catalog::List, listing, paths::Access, place, survey::Survey,
};
use crate::shell::{Command, Script, Stream, Word};

impl Survey<'_> {
    pub fn line(&mut self, script: &Script) {
        if script.doubtful_from.is_some() {
            self.unread("Has a shell line that cannot be read in full", "");
        }
        let starts = self.folders.clone();
        for command in &script.commands {
            if !self.may_go_on(1) {
                break;
            }
            let from = |start: &String| {
                Vec::from_iter(command.folders.iter().map(|it| place::join(start, it)))
            };
            self.folders = starts.iter().flat_map(from).collect();
            self.listed = listing::of(command, &script.commands);
            self.command(command);
        }
    }

    fn command(&mut self, command: &Command) {
        let mut command = command.clone();
        let values = command
            .assignments
            .iter_mut()
            .filter(|_| !command.words.is_empty());
        values.for_each(|it| fill_in(&mut it.value));
        command.words.iter_mut().skip(1).for_each(fill_in);
        let command = &command;
        let name = command.words.first().map_or("", |word| &word.text);
        for variable in &command.environment {
            self.variable_read(variable);
        }
        for it in &command.assignments {
            self.variable_set(&it.name, &it.value, !command.words.is_empty());
        }
        let prints_nothing = match &command.words[..] {
            [] => command.assignments.is_empty() && !command.is_compound,
            [only] => [":", "true", "echo"].contains(&only.text.as_str()),
            [_, last] => last.text.starts_with("/dev/") || ["", "-n"].contains(&last.text.as_str()),
            _ => false,
        };
        for it in &command.redirections {
            match it.kind {
                Stream::Read => self.file(&it.target, Access::Read),
                Stream::Append => self.file(&it.target, Access::Write),
                Stream::Write => {
                    if prints_nothing && !it.target.text.starts_with("/dev/") {
                        self.effects
                            .note(Effect::Delete, "Empties a file", &it.target.text);
                    }
                    self.file(&it.target, Access::Write);
                }
                Stream::Text => {}
            }
        }
        if name == "cd" || name == "pushd" {
            return self.change_folder(command);
        }
        if command.words.is_empty() {
            return;
        }
        self.path(".", false, Access::Search);
        let input = command
            .redirections
            .iter()
            .rfind(|it| it.kind == Stream::Text);
        match (command.own_words, system_name(name)) {
            (_, "apply_patch") => match (input.map(|it| &it.target), &command.words[1..]) {
                (Some(patch), []) | (None, [patch]) => {
                    self.patch(patch.value().unwrap_or_default())
                }
                _ => self.note(Effect::Unknown, name),
            },
            (Some(_), "find") => self.program(&without_actions(&command.words), 0),
            (Some(own), name) if self.catalog.has(List::Wrappers, name) => {
                if command.words.iter().take(own).any(|word| word.may_split) {
                    self.unread("Has a word that is only known when it runs", name);
                }
            }
            (Some(_), "sudo" | "doas" | "su") => {
                (self.effects).note(Effect::Unknown, "Runs as another user", name)
            }
            (Some(_), _) => self.note(Effect::Unknown, name),
            (None, "export")
                if command.assignments.len() + 1 == command.words.len()
                    && command.words.len() > 1 => {}
            (None, _) => self.program(&command.words, 0),
        }
    }

    /// The shell stays there for later calls, so the folder counts even if nothing else runs in it.
    fn change_folder(&mut self, command: &Command) {
        match &command.words[1..] {
            [] => self.path("~", false, Access::Name),
            [folder] if !folder.text.starts_with(['-', '+']) => self.file(folder, Access::Any),
            _ => self.unread("Moves to a folder that is not known", ""),
        }
    }

    pub fn file(&mut self, word: &Word, access: Access) {
        let is_listed = |_: &_| {
            word.text == "{}"
                && matches!(
                    access,
                    Access::Name | Access::Search | Access::Read | Access::Any
                )
        };
        match (word.value(), self.listed.clone().filter(is_listed)) {
            (Some(path), _) => self.path(path, word.is_pattern, access),
            (None, Some(listing)) if !(listing.may_have_links && access == Access::Read) => {
                (listing.patterns.iter()).for_each(|pattern| self.path(pattern, true, access));
            }
            // What is read from `<(…)` comes from commands that are looked at by themselves.
            (None, _) if word.is_stream => {}
            (None, _) => self.unread("Names a file that is only known when it runs", &word.text),
        }
    }

    /// The files of a patch in Codex's format.
    pub fn patch(&mut self, patch: &str) {
        let mut is_empty = true;
        for header in patch
            .lines()
            .filter_map(|line| line.trim().strip_prefix("***"))
        {
            let (verb, path) = header.split_once(':').unwrap_or((header, ""));
            match verb.trim() {
                "Begin Patch" | "End Patch" | "End of File" => continue,
                "Add File" | "Update File" | "Move to" => {}
                "Delete File" => self.note(Effect::Delete, path.trim()),
                _ if path.is_empty() => continue,
                _ => self.unread("Has a patch that cannot be read", ""),
            }
            self.path(path.trim(), false, Access::Write);
            is_empty = false;
        }
        if is_empty {
            self.unread("Has a patch that cannot be read", "");
        }
    }
}

/// Puts a likeness in place of a substitution whose output is always of one harmless kind.
fn fill_in(word: &mut Word) {
    let (start, rest) = word.text.split_at(word.known_start().len());
    let Some((inner, end)) = rest.strip_prefix("$(").and_then(|it| it.split_once(')')) else {
        return;
    };
    let is_simple = |text: &str| {
        text.chars()
            .all(|c| c.is_ascii_alphanumeric() || " /._-".contains(c))
    };
    let likeness = match inner {
        _ if !is_simple(inner) || !is_simple(end) => return,
        "nproc" | "sysctl -n hw.ncpu" => "1",
        "pwd" if start.is_empty() => ".",
        "git rev-parse HEAD" => "HEAD",
        _ if inner.starts_with("git merge-base ") && !inner.contains(" -") => "HEAD",
        _ => return,
    };
    *word = Word {
        text: format!("{start}{likeness}{end}"),
        unknown_from: None,
        may_split: false,
        ..word.clone()
    };
}

/// The words of a `find`, without the commands that it runs.
fn without_actions(words: &[Word]) -> Vec<Word> {
    let (mut own, mut is_inside, mut before) = (Vec::new(), false, "");
    for word in words {
        let text = word.text.as_str();
        is_inside |= ["-exec", "-execdir", "-ok", "-okdir"].contains(&text);
        // An unknown word could end the command, and what follows would then be an action.
        if !is_inside || word.value().is_none() {
            own.push(word.clone());
        }
        is_inside &= text != ";" && (before, text) != ("{}", "+");
        before = text;
    }
    own
}
