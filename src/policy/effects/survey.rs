//! Gathers the effects of one call.

use super::{Catalog, Effect, Effects, place::Place};

/// How many paths and commands are looked at before the rest is called unknown.
const MOST_STEPS: usize = 4000;

pub struct Survey<'a> {
    pub catalog: &'a Catalog,
    pub place: Place,
    /// The folders that the command in hand may run in.
    pub folders: Vec<String>,
    /// What `{}` stands for in that command, if that is known.
    pub listed: Option<Listing>,
    pub effects: Effects,
    steps: usize,
}

/// The files that `find` or the like hands to another command.
#[derive(Clone)]
pub struct Listing {
    pub patterns: Vec<String>,
    /// The hook cannot follow a link that the call does not name.
    pub may_have_links: bool,
}

impl<'a> Survey<'a> {
    pub fn new(catalog: &'a Catalog, place: Place) -> Self {
        Self {
            catalog,
            folders: Vec::from_iter(place.cwd.clone()),
            place,
            listed: None,
            effects: Effects::default(),
            steps: 0,
        }
    }

    pub fn note(&mut self, effect: Effect, subject: &str) {
        self.effects.note(effect, effect.phrase(), subject);
    }

    /// For a part of the call that cannot be read.
    pub fn unread(&mut self, phrase: &str, subject: &str) {
        self.effects.is_incomplete = true;
        self.effects.note(Effect::Unknown, phrase, subject);
    }

    pub fn may_go_on(&mut self, steps: usize) -> bool {
        self.steps += steps;
        if self.steps > MOST_STEPS {
            self.unread("Is too long to be read", "");
        }
        self.steps <= MOST_STEPS
    }
}
