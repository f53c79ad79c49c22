//! Follows the statements in the order in which they would run, and lists their commands.

mod simple;

use super::{
    Assignment, Command, Redirection, Script, Stream,
    expand::{Expander, Placed, Text, Use},
    parse::parse,
    scope::Scope,
    syntax::{Block, Body, Join, Kind, Statement, Written},
};

/// Setting one changes how the rest of the line is read.
const SHELL_SETTINGS: [&str; 6] = ["IFS", "HOME", "PWD", "CDPATH", "GLOBIGNORE", "BASH_ENV"];

pub fn read(text: &str) -> Script {
    let (block, mut notes) = parse(text);
    notes
        .quotations
        .sort_by_key(|it| (it.inside.start, it.inside.end));
    let has_programs = !block.is_empty() && block.iter().all(|it| !it.words.is_empty());
    let mut walker = Walker {
        script: Script {
            commands: Vec::new(),
            quotations: notes.quotations,
            doubtful_from: notes.doubtful_from,
            is_plain: notes.is_plain && notes.doubtful_from.is_none() && has_programs,
        },
        allowance: (16 << 10) + 2 * text.len(),
    };
    let at = Position {
        text: Text { text, within: None },
        wrapped_by: None,
        piped_from: None,
        depth: 0,
    };
    walker.block(&block, Scope::new(), at);
    walker.script
}

struct Walker {
    script: Script,
    /// How many more bytes may be read a second time, in a loop, a variable or a nested script.
    allowance: usize,
}

#[derive(Clone, Copy)]
struct Position<'a> {
    text: Text<'a>,
    wrapped_by: Option<usize>,
    piped_from: Option<usize>,
    depth: usize,
}

/// The scope after a command, by how it ended.
struct After {
    success: Scope,
    failure: Scope,
}

impl After {
    fn any(scope: Scope) -> Self {
        Self {
            success: scope.clone(),
            failure: scope,
        }
    }

    fn either(self) -> Scope {
        self.success.or(&self.failure)
    }
}

impl Walker {
    fn doubt(&mut self, at: usize) {
        let first = self.script.doubtful_from.get_or_insert(at);
        *first = at.min(*first);
    }

    fn spend(&mut self, bytes: usize) -> bool {
        let left = self.allowance.checked_sub(bytes);
        self.allowance = left.unwrap_or(0);
        left.is_some()
    }

    fn block(&mut self, block: &[Statement], mut scope: Scope, at: Position<'_>) -> Scope {
        for list in block.split_inclusive(|it| matches!(it.join, Join::End | Join::Background)) {
            let (mut after, mut join) = (After::any(scope.clone()), Join::End);
            for pipeline in list.split_inclusive(|it| it.join != Join::Pipe) {
                let After { success, failure } = after;
                let from = if join == Join::Or { &failure } else { &success };
                after = self.pipeline(pipeline, from.clone(), at);
                match join {
                    Join::And => after.failure = after.failure.or(&failure),
                    Join::Or => after.success = after.success.or(&success),
                    _ => {}
                }
                join = pipeline.last().map_or(Join::End, |it| it.join);
            }
            if join != Join::Background {
                scope = after.either();
            }
        }
        scope
    }

    fn pipeline(&mut self, pipeline: &[Statement], scope: Scope, mut at: Position<'_>) -> After {
        let mut after = After::any(scope.clone());
        for statement in pipeline {
            let listed;
            (after, listed) = self.statement(statement, scope.clone(), at);
            at.piped_from = listed;
        }
        match pipeline {
            [only] if !only.is_negated => after,
            // zsh runs the last command of a pipeline in the shell itself, and bash does not.
            _ => After::any(after.either().or(&scope)),
        }
    }

    /// With the index of the command, if it is a simple one.
    fn statement(
        &mut self,
        statement: &Statement,
        scope: Scope,
        at: Position<'_>,
    ) -> (After, Option<usize>) {
        let mut command = Command {
            piped_from: at.piped_from,
            wrapped_by: at.wrapped_by,
            folders: scope.folders.to_vec(),
            is_compound: !matches!(statement.body, Body::Simple),
            ..Command::default()
        };
        let targets = statement.redirections.iter().map(|it| &it.1);
        for part in statement
            .words
            .iter()
            .chain(targets)
            .flat_map(|it| &it.parts)
        {
            if let Kind::Substitution(block) = &part.kind {
                self.block(block, scope.clone(), at);
            }
        }
        let mut input = None;
        for (kind, written) in &statement.redirections {
            let usage = if *kind == Stream::Text {
                Use::Value
            } else {
                Use::Argument
            };
            for target in self.expand(written, usage, &scope, at, &mut command) {
                let (kind, word) = (*kind, target.word.clone());
                command
                    .redirections
                    .push(Redirection { kind, target: word });
                input = (kind == Stream::Text).then_some(target).or(input);
            }
        }
        let inner = Position {
            depth: at.depth + 1,
            ..at
        };
        if let Body::Simple = statement.body {
            let index = self.script.commands.len();
            return (
                self.simple(statement, command, input, scope, at),
                Some(index),
            );
        }
        let values: Vec<_> = (statement.words.iter())
            .flat_map(|written| self.expand(written, Use::Argument, &scope, at, &mut command))
            .collect();
        if let Body::For(name, _) = &statement.body {
            let assign = |it: &Placed| Assignment {
                name: name.clone(),
                value: it.word.clone(),
            };
            match self.spend(name.len() * values.len()) && !SHELL_SETTINGS.contains(&name.as_str())
            {
                true => command.assignments.extend(values.iter().map(assign)),
                false => self.doubt(values.first().map_or(0, |it| it.word.range.start)),
            }
        }
        if !command.redirections.is_empty() || !command.assignments.is_empty() {
            self.script.commands.push(command);
        }
        let after = match &statement.body {
            Body::Simple => scope,
            Body::Subshell(block) => {
                self.block(block, scope.clone(), inner);
                scope
            }
            Body::Group(block) => self.block(block, scope, inner),
            Body::Branches(blocks) => blocks.iter().fold(scope, |scope, block| {
                self.block(block, scope.clone(), inner).or(&scope)
            }),
            Body::While(block) => self.repeat(block, scope, inner),
            Body::For(name, block) => self.each(name, values, block, scope, inner),
        };
        (After::any(after), None)
    }

    /// A body that may run any number of times is read once, which is enough if it changes nothing
    /// that was known.
    fn repeat(&mut self, block: &Block, scope: Scope, at: Position<'_>) -> Scope {
        let first = self.script.commands.len();
        let after = self.block(block, scope.clone(), at).or(&scope);
        if !scope.holds_in(&after) {
            let word = self
                .script
                .commands
                .get(first)
                .and_then(|it| it.words.first());
            self.doubt(word.map_or(0, |word| word.range.start));
        }
        after
    }

    fn each(
        &mut self,
        name: &str,
        values: Vec<Placed>,
        block: &Block,
        mut scope: Scope,
        at: Position<'_>,
    ) -> Scope {
        let is_listed = !values.is_empty() && values.iter().all(|it| it.word.value().is_some());
        if !is_listed || !self.spend((values.len() - 1).saturating_mul(size(block))) {
            scope.set(name, None);
            return self.repeat(block, scope, at);
        }
        for Placed { word, .. } in values {
            let is_pattern = word.is_pattern;
            scope.set(name, Some(word));
            scope = match is_pattern {
                true => self.repeat(block, scope, at),
                false => self.block(block, scope.clone(), at).or(&scope),
            };
        }
        scope.set(name, None);
        scope
    }

    fn expand(
        &mut self,
        written: &Written,
        usage: Use,
        scope: &Scope,
        at: Position<'_>,
        command: &mut Command,
    ) -> Vec<Placed> {
        let mut expander = Expander {
            text: at.text,
            scope,
            allowance: &mut self.allowance,
            environment: &mut command.environment,
        };
        expander.expand(written, usage)
    }
}

/// About how many bytes it takes to write a block.
fn size(block: &Block) -> usize {
    let of = |statement: &Statement| {
        let targets = statement.redirections.iter().map(|it| &it.1);
        let words = statement.words.iter().chain(targets);
        let inside = match &statement.body {
            Body::Simple => 0,
            Body::Subshell(it) | Body::Group(it) | Body::For(_, it) | Body::While(it) => size(it),
            Body::Branches(blocks) => blocks.iter().map(size).sum(),
        };
        inside + words.map(|it| it.range.len() + 8).sum::<usize>()
    };
    block.iter().map(of).sum()
}
