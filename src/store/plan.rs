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

/// Several calls of one of these on a key do what one call with all their arguments does.
const JOINABLE: [&str; 14] = [
    "absent", "fewer", "within", "keeps", "shares", "CHARGE", "SIGNAL", "HSET", "HDEL", "SADD",
    "ZADD", "ZADD NX", "ZADD GT", "ZREM",
];
/// A key of the wrong type has nothing to remove, so the script lets these fail.
const REMOVALS: [&str; 3] = ["ZREM", "HDEL", "SREM"];
/// Adds an entry to the journal. These writes go first, so that a failure leaves nothing behind.
pub(super) const AUDIT: &str = "AUDIT";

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
    /// It only adds or removes one pause, so it can be made as one with others that do.
    pub is_joinable: bool,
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
            is_joinable: false,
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

    /// The fields that must not exist yet, and the pauses that must be unchanged. Two plans that
    /// share one cannot be made as one, since the first may be what the second guards against.
    pub fn stakes(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let guards = (self.guards.iter()).filter(|guard| matches!(guard.word, "absent" | "leads"));
        guards.flat_map(|guard| self.args_of(guard).map(|field| (self.key_of(guard), field)))
    }

    /// The keys whose type the script must ask for, because a wrong one would otherwise be found
    /// only after something was written.
    fn keys_to_check(&self) -> impl Iterator<Item = (&str, &'static str)> {
        let keys = self.keys.iter().enumerate();
        keys.filter_map(|(place, (key, kind))| {
            let is_here = |call: &&Call| call.key.0 == place;
            let words = || self.writes.iter().filter(is_here).map(|write| write.word);
            let is_safe = self.guards.iter().any(|guard| is_here(&guard))
                || words().any(|word| word == AUDIT)
                || words().all(|word| REMOVALS.contains(&word));
            Some((key.as_str(), kind.name().filter(|_| !is_safe)?))
        })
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

/// The calls of one word on one key, made as one.
#[derive(PartialEq)]
struct Joined<'p> {
    word: &'static str,
    key: &'p str,
    args: Vec<&'p [u8]>,
}

/// One commit for `commit.lua` that makes all of these plans or none. Several must be joinable.
/// It is MessagePack, since Redis reads one packed argument much faster than a hundred plain ones.
/// Writing to a `Vec` cannot fail.
pub(super) fn encode<'p>(plans: &[&'p Plan], keys: &mut Keys<'p>) -> Vec<u8> {
    let mut typed: Vec<(&str, &str)> = Vec::new();
    for key in plans.iter().flat_map(|plan| plan.keys_to_check()) {
        if !typed.contains(&key) {
            typed.push(key);
        }
    }
    let mut writes = joined(plans, |plan| &plan.writes);
    writes.sort_by_key(|write| write.word != AUDIT);
    let mut out = Vec::with_capacity(plans.iter().map(|plan| plan.size() + 1024).sum());
    let _ = write_array_len(&mut out, 3);
    let _ = write_array_len(&mut out, length(2 * typed.len()));
    for (key, kind) in typed {
        let _ = write_uint(&mut out, keys.declare(key) as u64);
        put_string(&mut out, kind.as_bytes());
    }
    for calls in [joined(plans, |plan| &plan.guards), writes] {
        let _ = write_array_len(&mut out, length(calls.len()));
        for Joined { word, key, args } in calls {
            let (command, flag) = word
                .split_once(' ')
                .map_or((word, None), |(command, flag)| {
                    (command, Some(flag.as_bytes()))
                });
            let _ = write_array_len(&mut out, length(2 + flag.iter().len() + args.len()));
            put_string(&mut out, command.as_bytes());
            let _ = write_uint(&mut out, keys.declare(key) as u64);
            flag.into_iter()
                .chain(args)
                .for_each(|arg| put_string(&mut out, arg));
        }
    }
    out
}

/// Most of what a write costs Redis is the call from Lua, so the calls of several plans are joined
/// where they can be.
fn joined<'p>(plans: &[&'p Plan], calls: fn(&Plan) -> &Vec<Call>) -> Vec<Joined<'p>> {
    let (mut single, mut shared) = (Vec::new(), Vec::<Joined<'_>>::new());
    for plan in plans {
        for call in calls(plan) {
            let (word, key, args) = (call.word, plan.key_of(call), plan.args_of(call));
            if let Some(known) = shared
                .iter_mut()
                .find(|known| (known.word, known.key) == (word, key))
            {
                known.args.extend(args);
                continue;
            }
            let call = Joined {
                word,
                key,
                args: args.collect(),
            };
            match word {
                _ if plans.len() == 1 => single.push(call),
                "equals" | "starts" | "atleast" if single.contains(&call) => {}
                _ if JOINABLE.contains(&word) => shared.push(call),
                _ => single.push(call),
            }
        }
    }
    single.extend(shared);
    single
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
