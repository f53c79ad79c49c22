//! Lists a simple command, what it wraps, and what it changes in the shell.

use super::{After, Position, SHELL_SETTINGS, Walker};
use crate::shell::{
    Assignment, Command, Word,
    expand::{Placed, Text, Use},
    parse::parse,
    scan::name_length,
    scope::Scope,
    syntax::{DEEPEST, Statement, Written},
    wrappers::{self, Inner, assigned_name},
};

/// As a program's name, one of these shows that the grammar missed something.
const RESERVED: [&str; 20] = [
    "!", "{", "}", "case", "coproc", "do", "done", "elif", "else", "esac", "fi", "for", "function",
    "if", "select", "then", "until", "while", "noglob", "repeat",
];
const DECLARATIONS: [&str; 5] = ["export", "declare", "local", "readonly", "typeset"];

impl Walker {
    pub(super) fn simple(
        &mut self,
        statement: &Statement,
        mut command: Command,
        input: Option<Placed>,
        mut scope: Scope,
        at: Position<'_>,
    ) -> After {
        let source = |it: &Written| at.text.text.get(it.range.clone()).unwrap_or_default();
        let assigns = |it: &&Written| assigned_name(source(it)).is_some();
        let count = statement.words.iter().take_while(assigns).count();
        let (assignments, written) = statement.words.split_at(count);
        let program = written.first().map_or("", source);
        let is_declaration = DECLARATIONS.contains(&program);
        // `NAME+=value` and `NAME[0]=value` are assignments too.
        let is_odd = |text: &str| {
            name_length(text) > 0
                && text[name_length(text)..].starts_with(['+', '['])
                && text.contains('=')
        };
        if RESERVED.contains(&program) || is_odd(program) {
            self.doubt(
                written
                    .first()
                    .map_or(0, |it| at.text.origin(&it.range).start),
            );
        }

        let mut words = Vec::new();
        for it in written {
            let usage = if is_declaration && assigns(&it) {
                Use::Stored
            } else {
                Use::Argument
            };
            words.extend(self.expand(it, usage, &scope, at, &mut command));
        }
        // Each assignment sees those before it.
        let mut assigned = scope.clone();
        for it in assignments {
            let usage = if written.is_empty() {
                Use::Stored
            } else {
                Use::Value
            };
            for placed in self.expand(it, usage, &assigned, at, &mut command) {
                command.assignments.extend(assignment(&placed));
                self.assign(&placed, &mut assigned, written.is_empty());
            }
        }
        if written.is_empty() {
            scope = assigned;
        }
        self.run(words, command, input, scope, at)
    }

    fn assign(&mut self, placed: &Placed, scope: &mut Scope, lasts: bool) {
        if let Some(Assignment { name, value }) = assignment(placed) {
            if SHELL_SETTINGS.contains(&name.as_str()) && (lasts || name != "IFS") {
                self.doubt(placed.word.range.start);
            }
            scope.set(&name, Some(value));
        }
    }

    fn run(
        &mut self,
        words: Vec<Placed>,
        mut command: Command,
        input: Option<Placed>,
        scope: Scope,
        at: Position<'_>,
    ) -> After {
        command.words = words.iter().map(|it| it.word.clone()).collect();
        let program = command.program().unwrap_or_default().to_owned();
        let Some(wrapped) = wrappers::unwrap(&program, &words) else {
            let after = self.builtin(&words, &mut command, scope);
            self.script.commands.push(command);
            return after;
        };
        let mut inside = scope.clone();
        for placed in wrapped
            .assignments
            .iter()
            .filter_map(|index| words.get(*index))
        {
            command.assignments.extend(assignment(placed));
            self.assign(placed, &mut inside, false);
        }
        inside.forget_variables();
        if wrapped.changes_folder {
            inside.enter(None);
        }
        command.own_words = Some(wrapped.own_words);
        let start = words.first().map_or(0, |it| it.word.range.start);
        let at = Position {
            wrapped_by: Some(self.script.commands.len()),
            depth: at.depth + 1,
            ..at
        };
        self.script.commands.push(command);

        let mut after = After::any(inside.clone());
        for inner in &wrapped.inner {
            match (inner, &input) {
                _ if at.depth > DEEPEST => self.doubt(start),
                (Inner::Command(words), _) => {
                    let size = words.iter().map(|it| it.word.text.len() + 1).sum();
                    let command = Command {
                        piped_from: at.piped_from,
                        wrapped_by: at.wrapped_by,
                        folders: inside.folders.to_vec(),
                        ..Command::default()
                    };
                    let is_reserved = words.first().is_some_and(|it| {
                        RESERVED.contains(&it.word.text.as_str()) || it.word.text.contains('=')
                    });
                    let input = input.clone().filter(|it| self.spend(it.word.text.len()));
                    match self.spend(size) && !is_reserved {
                        true => after = self.run(words.clone(), command, input, inside.clone(), at),
                        false => self.doubt(start),
                    }
                }
                (Inner::Script(script), _) | (Inner::Input, Some(script)) => {
                    after = After::any(self.nested(script, inside.clone(), at));
                }
                (Inner::Input | Inner::Unknown, _) => self.doubt(start),
            }
        }
        match wrappers::shares_shell(&program) {
            true => After::any(after.either().or(&scope)),
            false => After::any(scope),
        }
    }

    fn nested(&mut self, script: &Placed, scope: Scope, at: Position<'_>) -> Scope {
        let Word { text, range, .. } = &script.word;
        // What is put into a script can be any code. A plain `sh` has no `[[`, and runs what is in it.
        if script.word.value().is_none() || script.word.is_pattern || text.contains("[[") {
            self.doubt(range.start);
        }
        // Starting the parser costs as much as reading a short line.
        if !self.spend(text.len() + 64) {
            self.doubt(range.start);
            return scope;
        }
        let (block, notes) = parse(text);
        let text = Text {
            text,
            within: Some(script),
        };
        if let Some(from) = notes.doubtful_from {
            self.doubt(text.origin(&(from..from)).start);
        }
        self.block(&block, scope, Position { text, ..at })
    }

    /// Follows the commands that change the shell's folder or its variables.
    fn builtin(&mut self, words: &[Placed], command: &mut Command, mut scope: Scope) -> After {
        let Some((first, rest)) = words.split_first() else {
            return After::any(scope);
        };
        let has_flag = |flag: &str| rest.iter().any(|it| it.word.text.starts_with(flag));
        match first.word.value().unwrap_or("eval") {
            "cd" | "pushd" | "popd" => {
                let failure = scope.clone();
                scope.enter(match rest {
                    [] if first.word.text == "cd" => Some("~"),
                    [Placed { word, .. }] if !word.is_pattern => {
                        word.value().filter(|it| !it.starts_with(['-', '+']))
                    }
                    _ => None,
                });
                return After {
                    success: scope,
                    failure,
                };
            }
            program if DECLARATIONS.contains(&program) => {
                for placed in rest {
                    command.assignments.extend(assignment(placed));
                    self.assign(placed, &mut scope, true);
                }
                // A flag can make a variable a reference to another, or a sum.
                let is_name = |it: &Word| it.value().is_some_and(|it| name_length(it) == it.len());
                let is_odd = |it: &&Placed| assignment(it).is_none() && !is_name(&it.word);
                if let Some(odd) = rest.iter().find(is_odd) {
                    self.doubt(odd.word.range.start);
                }
                if program != "export" {
                    scope.forget_variables();
                }
            }
            "read" => {
                for Placed { word, .. } in rest.iter().filter(|it| it.word.text != "-r") {
                    if name_length(&word.text) < word.text.len()
                        || SHELL_SETTINGS.contains(&word.text.as_str())
                    {
                        scope.forget_variables();
                    }
                    scope.set(&word.text, None);
                }
            }
            "printf" if !has_flag("-v") => {}
            "eval" | "source" | "." | "unset" | "printf" | "mapfile" | "readarray" | "getopts"
            | "let" => scope.forget_variables(),
            _ => {}
        }
        After::any(scope)
    }
}

fn assignment(placed: &Placed) -> Option<Assignment> {
    let length = assigned_name(placed.word.known_start())?;
    Some(Assignment {
        name: placed.word.text.get(..length)?.to_owned(),
        value: placed.after(length + 1),
    })
}
