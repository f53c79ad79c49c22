//! Works out as much of a word's value as can be known before the line runs.

use std::{ops::Range, rc::Rc};

use super::{
    Word,
    scope::Scope,
    syntax::{Kind, Part, Written},
};

const MOST_ALTERNATIVES: usize = 64;

/// A word, with where each byte of its text is in the original line.
#[derive(Clone, Debug, Default)]
pub struct Placed {
    pub word: Word,
    /// Only for a word that has blanks or operators, and so could be a script of several words.
    pub origins: Option<Rc<[u32]>>,
}

/// A text that is being read, which may be the value of a word of the original line.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub text: &'a str,
    pub within: Option<&'a Placed>,
}

impl Text<'_> {
    pub fn origin(&self, range: &Range<usize>) -> Range<usize> {
        let Some(Placed { word, origins }) = self.within else {
            return range.clone();
        };
        let at = |index: usize| Some(*origins.as_ref()?.get(index)? as usize);
        match (at(range.start), range.end.checked_sub(1).and_then(at)) {
            (Some(start), _) if range.is_empty() => start..start,
            (Some(start), Some(last)) if start <= last => start..last + 1,
            _ => word.range.clone(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Unquoted,
    Quoted,
    /// From a variable that holds a pattern, or that is not quoted.
    Pattern,
    Unknown {
        may_split: bool,
    },
}

#[derive(Clone, Copy)]
struct Letter {
    byte: u8,
    role: Role,
    origin: u32,
}

/// How a word is used.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Argument,
    /// A redirection's text, or an assignment for one command.
    Value,
    /// An assignment that outlasts a change of folder.
    Stored,
}

pub struct Expander<'a> {
    pub text: Text<'a>,
    pub scope: &'a Scope,
    /// How many more bytes variables and braces may add.
    pub allowance: &'a mut usize,
    pub environment: &'a mut Vec<String>,
}

impl Expander<'_> {
    /// Braces make several words of one.
    pub fn expand(&mut self, written: &Written, usage: Use) -> Vec<Placed> {
        let mut letters = Vec::new();
        for part in &written.parts {
            self.add(part, usage, &mut letters);
        }
        let range = self.text.origin(&written.range);
        let words = match usage {
            Use::Argument => self.alternatives(letters),
            _ => vec![letters],
        };
        let place = |letters: Vec<Letter>| place(&letters, range.clone(), usage);
        let mut words: Vec<_> = words.into_iter().map(place).collect();
        if let ([only], [placed]) = (&written.parts[..], &mut words[..]) {
            let is_substitution = matches!(only.kind, Kind::Substitution(_));
            placed.word.is_stream = is_substitution && placed.word.text.starts_with(['<', '>']);
        }
        words
    }

    fn add(&mut self, part: &Part, usage: Use, letters: &mut Vec<Letter>) {
        let text = self.text;
        let slice = |range: &Range<usize>| text.text.get(range.clone()).unwrap_or_default();
        let origin = |at: usize| u32::try_from(text.origin(&(at..at + 1)).start).unwrap_or(0);
        let is_first = letters.is_empty() || (usage != Use::Argument && ends_name(letters));
        let may_split = !part.is_quoted && usage == Use::Argument;
        let mut fill = |value: &str, role| {
            let origin = origin(part.range.start);
            letters.extend(value.bytes().map(|byte| Letter { byte, role, origin }));
        };
        let role = match &part.kind {
            Kind::Literal if part.is_quoted => Role::Quoted,
            Kind::Literal => Role::Unquoted,
            Kind::Escape(c) => return fill(c.encode_utf8(&mut [0; 4]), Role::Quoted),
            Kind::Variable(name) | Kind::Derived(name) => {
                let (name, is_whole) = (slice(name), matches!(part.kind, Kind::Variable(_)));
                let variable = self.scope.get(name);
                let value = variable.and_then(|it| it.value.as_ref()).filter(|value| {
                    let splits = value.text.is_empty() || value.text.contains([' ', '\t', '\n']);
                    is_whole && value.text.len() <= *self.allowance && !(may_split && splits)
                });
                match (value, name) {
                    (Some(value), _) => {
                        *self.allowance -= value.text.len();
                        let is_pattern = value.is_pattern || may_split;
                        return fill(
                            &value.text,
                            if is_pattern {
                                Role::Pattern
                            } else {
                                Role::Quoted
                            },
                        );
                    }
                    _ if variable.is_some() => {}
                    (_, "HOME") if is_whole && is_first => return fill("~", Role::Quoted),
                    (_, "PWD") if is_whole && is_first && usage != Use::Stored => {
                        return fill(".", Role::Quoted);
                    }
                    _ => self.environment.push(name.to_owned()),
                }
                Role::Unknown { may_split }
            }
            Kind::Substitution(_) | Kind::Unknown => Role::Unknown { may_split },
        };
        let bytes = slice(&part.range).bytes().zip(part.range.clone());
        letters.extend(bytes.map(|(byte, at)| Letter {
            byte,
            role,
            origin: origin(at),
        }));
    }

    /// Lists such as `{a,b}` are followed. Ranges and nested lists are left unknown.
    fn alternatives(&mut self, letters: Vec<Letter>) -> Vec<Vec<Letter>> {
        let (mut done, mut waiting) = (Vec::new(), vec![letters]);
        while let Some(mut letters) = waiting.pop() {
            let is = |at: usize, byte: u8| {
                (letters.get(at)).is_some_and(|it| it.byte == byte && it.role == Role::Unquoted)
            };
            let find = |from: usize, byte: u8| (from..letters.len()).find(|at| is(*at, byte));
            let list = find(0, b'{').and_then(|open| {
                let is_mark = |at: &usize| is(*at, b',') || (is(*at, b'.') && is(at + 1, b'.'));
                let mark = (open..letters.len()).find(is_mark)?;
                Some((open, mark, find(mark, b'}')?))
            });
            let Some((open, mark, close)) = list else {
                done.push(letters);
                continue;
            };
            let inside = &letters[open + 1..close];
            let items = inside.split(|it| it.byte == b',' && it.role == Role::Unquoted);
            let count = items.clone().count();
            let cost = count.saturating_mul(letters.len());
            let is_flat =
                is(mark, b',') && !(open + 1..close).any(|at| is(at, b'{') || is(at, b'}'));
            if is_flat
                && cost <= *self.allowance
                && done.len() + waiting.len() + count <= MOST_ALTERNATIVES
            {
                *self.allowance -= cost;
                let join =
                    |item: &[Letter]| [&letters[..open], item, &letters[close + 1..]].concat();
                waiting.extend(items.rev().map(join).filter(|word| !word.is_empty()));
            } else {
                letters[open].role = Role::Unknown { may_split: true };
                done.push(letters);
            }
        }
        done
    }
}

/// Whether the letters so far are the `NAME=` of an assignment.
fn ends_name(letters: &[Letter]) -> bool {
    let equals = letters.iter().take(256).position(|it| it.byte == b'=');
    equals == Some(letters.len() - 1)
}

fn place(letters: &[Letter], range: Range<usize>, usage: Use) -> Placed {
    let is_wild = |it: &&Letter| matches!(it.role, Role::Unquoted | Role::Pattern);
    let wild = || letters.iter().filter(is_wild).map(|it| it.byte);
    let has_class = wild().skip_while(|c| *c != b'[').any(|c| c == b']');
    let is_pattern = has_class || wild().any(|c| c == b'*' || c == b'?');
    let is_from_pattern = letters.iter().any(|it| it.role == Role::Pattern);
    let bytes: Vec<_> = letters.iter().map(|it| it.byte).collect();
    let could_be_script = bytes.iter().any(|c| b" \t\n;|&".contains(c));
    let word = Word {
        range,
        text: String::from_utf8(bytes).unwrap_or_default(),
        unknown_from: (letters.iter()).position(|it| matches!(it.role, Role::Unknown { .. })),
        is_pattern: is_pattern && (usage == Use::Argument || is_from_pattern),
        may_split: (letters.iter()).any(|it| it.role == Role::Unknown { may_split: true }),
        is_stream: false,
    };
    let origins = could_be_script.then(|| letters.iter().map(|it| it.origin).collect());
    Placed { word, origins }
}

impl Placed {
    /// What follows the first `length` bytes of its text, which are known.
    pub fn after(&self, length: usize) -> Word {
        let start = match self.word.range.len() >= length {
            true => self.word.range.start + length,
            false => self.word.range.start,
        };
        Word {
            range: start..self.word.range.end,
            text: self.word.text.get(length..).unwrap_or_default().to_owned(),
            unknown_from: self.word.unknown_from.map(|at| at.saturating_sub(length)),
            ..self.word
        }
    }

    /// The words with a space between them, as `eval` and `watch` read them.
    pub fn joined(words: &[Self]) -> Self {
        if let [only] = words {
            return only.clone();
        }
        let (mut whole, mut origins) = (Word::default(), Vec::new());
        for Self { word, origins: own } in words {
            if let Some(at) = word.unknown_from.or(word.is_pattern.then_some(0)) {
                whole.unknown_from.get_or_insert(whole.text.len() + at);
            }
            whole.text.extend([&word.text, " "]);
            let last = word.range.end.saturating_sub(1);
            let guess =
                |index: usize| u32::try_from(last.min(word.range.start + index)).unwrap_or(0);
            let origin = |index| own.as_ref().and_then(|it| it.get(index).copied());
            origins.extend((0..=word.text.len()).map(|at| origin(at).unwrap_or(guess(at))));
        }
        if let (Some(first), Some(last)) = (words.first(), words.last()) {
            whole.range = first.word.range.start..last.word.range.end.max(first.word.range.start);
        }
        Self {
            word: whole,
            origins: Some(origins.into()),
        }
    }
}
