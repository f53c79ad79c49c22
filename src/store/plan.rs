//! What a commit asks of Redis, and how `commit.lua` is told.

use std::{collections::HashMap, ops::Range};

use redis::{RedisWrite, ToRedisArgs};
use rmp::encode::{write_array_len, write_str_len, write_uint};

/// The type that a key must have, if it exists, for its writes to succeed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Hash,
    Sorted,
    Set,
    Stream,
    List,
    /// For a key that is replaced whole, or that nothing can have written yet.
    Any,
}

impl Kind {
    fn name(self) -> Option<&'static str> {
        match self {
            Self::Hash => Some("hash"),
            Self::Sorted => Some("zset"),
            Self::Set => Some("set"),
            Self::Stream => Some("stream"),
            Self::List => Some("list"),
            Self::Any => None,
        }
    }
}

/// A key's place in its plan.
#[derive(Clone, Copy)]
pub(super) struct KeyRef(usize);

pub(super) const NO_KEY: KeyRef = KeyRef(usize::MAX);

/// A guard or a write.
struct Call {
    /// The test or the command. A command's flag, if any, follows a space.
    word: &'static str,
    key: KeyRef,
    /// Its places in the plan's [`Args`].
    args: Range<usize>,
}

/// The arguments of all of a plan's calls, end to end, which spares an allocation for each.
struct Args {
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl Args {
    fn get(&self, place: usize) -> &[u8] {
        let end = self
            .starts
            .get(place + 1)
            .unwrap_or(&self.bytes.len())
            .to_owned();
        &self.bytes[self.starts[place]..end]
    }
}

impl RedisWrite for Args {
    fn write_arg(&mut self, arg: &[u8]) {
        self.starts.push(self.bytes.len());
        self.bytes.extend_from_slice(arg);
    }

    fn writer_for_next_arg(&mut self) -> impl std::io::Write + '_ {
        self.starts.push(self.bytes.len());
        &mut self.bytes
    }
}

pub(super) struct Plan {
    keys: Vec<(String, Kind)>,
    guards: Vec<Call>,
    writes: Vec<Call>,
    args: Args,
}

impl Plan {
    pub fn new() -> Self {
        Self {
            keys: Vec::with_capacity(16),
            guards: Vec::with_capacity(4),
            writes: Vec::with_capacity(16),
            args: Args {
                bytes: Vec::with_capacity(5 << 10),
                starts: Vec::with_capacity(64),
            },
        }
    }

    pub fn key(&mut self, kind: Kind, key: String) -> KeyRef {
        let known = self.keys.iter().position(|(known, _)| *known == key);
        KeyRef(known.unwrap_or_else(|| {
            self.keys.push((key, kind));
            self.keys.len() - 1
        }))
    }

    pub fn guard(&mut self, test: &'static str, key: KeyRef, args: impl ToRedisArgs) {
        let call = self.call(test, key, args);
        self.guards.push(call);
    }

    pub fn write(&mut self, command: &'static str, key: KeyRef, args: impl ToRedisArgs) {
        let call = self.call(command, key, args);
        self.writes.push(call);
    }

    fn call(&mut self, word: &'static str, key: KeyRef, args: impl ToRedisArgs) -> Call {
        let start = self.args.starts.len();
        args.write_redis_args(&mut self.args);
        Call {
            word,
            key,
            args: start..self.args.starts.len(),
        }
    }

    pub fn size(&self) -> usize {
        self.args.bytes.len()
    }

    fn key_of(&self, call: &Call) -> &str {
        self.keys.get(call.key.0).map_or("", |(key, _)| key)
    }

    fn args_of(&self, call: &Call) -> impl Iterator<Item = &[u8]> + use<'_> {
        call.args.clone().map(|place| self.args.get(place))
    }
}

/// The keys that one call of the script declares.
#[derive(Default)]
pub(super) struct Keys<'p> {
    pub names: Vec<&'p str>,
    places: HashMap<&'p str, usize>,
}

impl<'p> Keys<'p> {
    /// The key's index in Lua's `KEYS`, which counts from 1. The empty name of [`NO_KEY`] gets
    /// index 1, which is the key that never exists.
    pub fn declare(&mut self, name: &'p str) -> usize {
        if name.is_empty() {
            return 1;
        }
        *self.places.entry(name).or_insert_with(|| {
            self.names.push(name);
            self.names.len()
        })
    }
}

/// One commit for `commit.lua`. It is MessagePack, since Redis reads one packed argument much faster
/// than a hundred plain ones. Writing to a `Vec` cannot fail.
pub(super) fn encode<'p>(plan: &'p Plan, keys: &mut Keys<'p>) -> Vec<u8> {
    let typed = plan
        .keys
        .iter()
        .filter_map(|(key, kind)| Some((key, kind.name()?)));
    let mut out = Vec::with_capacity(plan.size() + 1024);
    let _ = write_array_len(&mut out, 3);
    let _ = write_array_len(&mut out, length(2 * typed.clone().count()));
    for (key, kind) in typed {
        let _ = write_uint(&mut out, keys.declare(key) as u64);
        put_string(&mut out, kind.as_bytes());
    }
    for calls in [&plan.guards, &plan.writes] {
        let _ = write_array_len(&mut out, length(calls.len()));
        for call in calls {
            let mut words = call.word.split(' ').map(str::as_bytes);
            let _ = write_array_len(
                &mut out,
                length(1 + words.clone().count() + call.args.len()),
            );
            put_string(&mut out, words.next().unwrap_or_default());
            let _ = write_uint(&mut out, keys.declare(plan.key_of(call)) as u64);
            words
                .chain(plan.args_of(call))
                .for_each(|arg| put_string(&mut out, arg));
        }
    }
    out
}

/// Lua's reader has no binary type, so bytes go as strings.
fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    let _ = write_str_len(out, length(bytes.len()));
    out.extend_from_slice(bytes);
}

/// Saturates, which is safe because Redis accepts nothing near `u32::MAX` in length.
fn length(count: usize) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}
