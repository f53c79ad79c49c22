//! What the shell knows at one point of a line: its folder and its variables.

use std::rc::Rc;

use super::Word;

const MOST_FOLDERS: usize = 8;
const LONGEST_FOLDER: usize = 512;
const MOST_VARIABLES: usize = 32;

#[derive(Clone, Debug)]
pub struct Scope {
    /// Each folder that it may be in. Empty if that is not known.
    pub folders: Rc<Vec<String>>,
    /// Two scopes agree on a variable only if one and the same assignment set it.
    variables: Rc<Vec<Rc<Variable>>>,
}

#[derive(Debug)]
pub struct Variable {
    name: String,
    pub value: Option<Word>,
}

impl Scope {
    pub fn new() -> Self {
        Self {
            folders: Rc::new(vec![".".into()]),
            variables: Rc::default(),
        }
    }

    pub fn get(&self, name: &str) -> Option<&Rc<Variable>> {
        self.variables.iter().find(|it| it.name == name)
    }

    pub fn set(&mut self, name: &str, value: Option<Word>) {
        let variables = Rc::make_mut(&mut self.variables);
        variables.retain(|it| it.name != name);
        if variables.len() < MOST_VARIABLES {
            let (name, value) = (name.to_owned(), value.filter(|it| it.value().is_some()));
            variables.push(Rc::new(Variable { name, value }));
        }
    }

    pub fn forget_variables(&mut self) {
        self.variables = Rc::default();
    }

    /// As `cd` does, it takes `..` off the path as written, whatever links that has.
    pub fn enter(&mut self, target: Option<&str>) {
        let moved: Vec<_> = match target {
            Some(target) if target.starts_with(['/', '~']) => vec![tidy(target)],
            Some(target) => (self.folders.iter())
                .map(|folder| tidy(&format!("{folder}/{target}")))
                .collect(),
            None => Vec::new(),
        };
        let is_short = moved.iter().all(|folder| folder.len() <= LONGEST_FOLDER);
        self.folders = Rc::new(if is_short { moved } else { Vec::new() });
    }

    /// What is known when the shell may be in either scope.
    pub fn or(mut self, other: &Self) -> Self {
        if self.folders != other.folders {
            let mut all = [&self.folders[..], &other.folders[..]].concat();
            all.sort();
            all.dedup();
            if self.folders.is_empty() || other.folders.is_empty() || all.len() > MOST_FOLDERS {
                all.clear();
            }
            self.folders = Rc::new(all);
        }
        if !Rc::ptr_eq(&self.variables, &other.variables) {
            let shared = self.variables.iter().filter_map(|ours| {
                let theirs = other.get(&ours.name)?;
                let name = ours.name.clone();
                Some(match Rc::ptr_eq(ours, theirs) {
                    true => ours.clone(),
                    false => Rc::new(Variable { name, value: None }),
                })
            });
            self.variables = Rc::new(shared.collect());
        }
        self
    }

    /// Whether all that this scope knows still holds in `later`.
    pub fn holds_in(&self, later: &Self) -> bool {
        let is_kept = |ours: &Rc<Variable>| {
            let theirs = later.get(&ours.name);
            ours.value.is_none() || theirs.is_some_and(|theirs| Rc::ptr_eq(ours, theirs))
        };
        self.folders == later.folders && self.variables.iter().all(is_kept)
    }
}

/// The first part of `path` is kept: it is `.`, `~` or the empty name of the root.
fn tidy(path: &str) -> String {
    let mut parts = path.split('/');
    let mut kept = vec![parts.next().unwrap_or_default()];
    for part in parts {
        match part {
            "" | "." => {}
            ".." if kept.len() > 1 && kept.last() != Some(&"..") => drop(kept.pop()),
            _ => kept.push(part),
        }
    }
    match kept[..] {
        [""] => "/".into(),
        _ => kept.join("/"),
    }
}
