//! What a commit asks of Redis, and how `commit.lua` is told.

use std::ops::Range;

use redis::{RedisWrite, ToRedisArgs};

use super::packed::Packed;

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
const JOINABLE: [&str; 6] = ["absent", "fewer", "HSET", "SADD", "ZADD", "ZADD NX"];

/// A guard or a write.
struct Call {
    /// The test or the command. A command's flag, if any, follows a space.
    word: &'static str,
    key: KeyRef,
    args: Range<usize>,
    arg_count: usize,
}

pub(super) struct Plan {
    keys: Vec<(String, Kind)>,
    guards: Vec<Call>,
    writes: Vec<Call>,
    args: Packed,
    /// It only adds a new record, so it can be made as one with others that do.
    pub is_addition: bool,
}

impl Plan {
    pub fn new() -> Self {
        Self {
            keys: Vec::with_capacity(16),
            guards: Vec::with_capacity(4),
            writes: Vec::with_capacity(16),
            args: Packed::with_capacity(5 << 10),
            is_addition: false,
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
        let (start, items) = (self.size(), self.args.items());
        args.write_redis_args(&mut self.args);
        Call {
            word,
            key,
            args: start..self.size(),
            arg_count: self.args.items() - items,
        }
    }

    pub fn size(&self) -> usize {
        self.args.bytes().len()
    }

    fn key_of(&self, call: &Call) -> (&str, Kind) {
        let key = self.keys.get(call.key.0);
        key.map_or(("", Kind::Any), |(key, kind)| (key, *kind))
    }

    fn args_of(&self, call: &Call) -> &[u8] {
        &self.args.bytes()[call.args.clone()]
    }

    /// The keys and fields that must not exist yet. Two plans that share one cannot be made as
    /// one, since the first may be what the second guards against.
    pub fn absences(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let guards = self.guards.iter().filter(|guard| guard.word == "absent");
        guards.map(|guard| (self.key_of(guard).0, self.args_of(guard)))
    }
}

/// One commit for `commit.lua` that makes all of these plans or none. Several must be additions.
/// Most of what a write costs Redis is the call from Lua, so theirs are joined where they can be.
pub(super) fn encode(plans: &[&Plan]) -> Vec<u8> {
    let size: usize = plans.iter().map(|plan| plan.size() + 1024).sum();
    let mut packed = Packed::with_capacity(size);
    packed.array(|commit| {
        commit.array(|list| {
            let mut seen = Vec::new();
            for (key, kind) in plans.iter().flat_map(|plan| &plan.keys) {
                if let Some(kind) = kind.name().filter(|_| !seen.contains(&key)) {
                    seen.push(key);
                    (key, kind).write_redis_args(list);
                }
            }
        });
        commit.array(|list| put_calls(list, plans, |plan| &plan.guards));
        commit.array(|list| put_calls(list, plans, |plan| &plan.writes));
    });
    packed.into_bytes()
}

fn put_calls(list: &mut Packed, plans: &[&Plan], calls: fn(&Plan) -> &Vec<Call>) {
    let mut joined: Vec<((&str, &str), Vec<_>)> = Vec::new();
    for plan in plans {
        for call in calls(plan) {
            let ((key, kind), args) = (plan.key_of(call), (plan.args_of(call), call.arg_count));
            let head = (call.word, key);
            if plans.len() == 1 || kind == Kind::Any || !JOINABLE.contains(&call.word) {
                put_call(list, head, &[args]);
            } else if let Some((_, all)) = joined.iter_mut().find(|(known, _)| *known == head) {
                all.push(args);
            } else {
                joined.push((head, vec![args]));
            }
        }
    }
    for (head, args) in joined {
        put_call(list, head, &args);
    }
}

fn put_call(list: &mut Packed, (word, key): (&str, &str), args: &[(&[u8], usize)]) {
    let (word, flag) = word.split_once(' ').unwrap_or((word, ""));
    list.array(|call| {
        call.write_arg(word.as_bytes());
        call.write_arg(key.as_bytes());
        if !flag.is_empty() {
            call.write_arg(flag.as_bytes());
        }
        for (bytes, count) in args {
            call.splice(bytes, *count);
        }
    });
}
