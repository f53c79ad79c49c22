//! One atomic step: guards, then writes.

use std::fmt::Write;

use redis::ToRedisArgs;

use super::{Header, Result, Store, StoreError, Stored, packed::Packed};
use crate::{audit::Entry, base::time::Time};

/// The guard that stopped a commit. Nothing was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocker {
    /// What was read has changed since, or the clock is past what was assumed: read again.
    Stale,
    IdempotencyKeyUsed,
    TooManyPending,
    RunEnded,
}

/// The type that a key must have, if it exists, for its writes to succeed.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Hash,
    Sorted,
    Set,
    Stream,
    List,
    Any,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Hash => "hash",
            Self::Sorted => "zset",
            Self::Set => "set",
            Self::Stream => "stream",
            Self::List => "list",
            Self::Any => "",
        }
    }
}

/// A key's place in the commit's list of keys and types, counted as Lua does.
#[derive(Clone, Copy)]
pub(super) struct KeyRef(usize);

const NO_KEY: KeyRef = KeyRef(0);

#[must_use]
pub struct Commit<'s> {
    pub(super) store: &'s Store,
    keys: Vec<(String, Kind)>,
    guards: Packed,
    blockers: Vec<Blocker>,
    writes: Packed,
    refusable: bool,
}

impl Store {
    /// A commit that goes through even when Redis is full, so that what is pending can still end.
    pub fn commit(&self) -> Commit<'_> {
        Commit {
            store: self,
            keys: Vec::with_capacity(16),
            guards: Packed::with_capacity(256),
            blockers: Vec::new(),
            writes: Packed::with_capacity(6 << 10),
            refusable: false,
        }
    }

    /// A commit that takes on new data, which a full Redis refuses. Its first write must allocate.
    pub fn commit_if_room(&self) -> Commit<'_> {
        Commit {
            refusable: true,
            ..self.commit()
        }
    }
}

impl Commit<'_> {
    pub(super) fn key(&mut self, kind: Kind, name: impl std::fmt::Display) -> KeyRef {
        let mut key = String::with_capacity(64);
        let _ = write!(key, "{}{name}", self.store.0.prefix);
        let index = self
            .keys
            .iter()
            .position(|(known, _)| *known == key)
            .unwrap_or_else(|| {
                self.keys.push((key, kind));
                self.keys.len() - 1
            });
        KeyRef(2 * index + 1)
    }

    pub(super) fn guard(
        &mut self,
        blocker: Blocker,
        test: &str,
        key: KeyRef,
        a: impl ToRedisArgs,
        b: impl ToRedisArgs,
    ) {
        add(&mut self.guards, test, key, (a, b));
        self.blockers.push(blocker);
    }

    /// The field must be as it was read: unchanged, or still absent.
    pub(super) fn expect<T>(&mut self, key: KeyRef, field: &str, read: Option<&Stored<T>>) {
        match read {
            Some(read) => self.guard(Blocker::Stale, "starts", key, field, &read.tag),
            None => self.guard(Blocker::Stale, "absent", key, field, ""),
        }
    }

    pub(super) fn only_before(&mut self, deadline: Time) {
        self.guard(Blocker::Stale, "before", NO_KEY, deadline.millis(), "");
    }

    pub(super) fn only_from(&mut self, start: Time) {
        self.guard(Blocker::Stale, "from", NO_KEY, start.millis(), "");
    }

    /// Keep `args` under a few thousand: Lua cannot unpack more.
    pub(super) fn write(&mut self, command: &str, key: KeyRef, args: impl ToRedisArgs) {
        add(&mut self.writes, command, key, args);
    }

    pub fn audit(&mut self, entry: &Entry) {
        let sealed = self.store.seal("audit entry", Header::default(), entry);
        let journal = self.key(Kind::Stream, "audit:journal");
        self.write("XADD", journal, ("*", "entry", sealed));
    }

    /// `Ok(None)` means that the change is stored, on `min_replicas` replicas too.
    pub async fn apply(self) -> Result<Option<Blocker>> {
        let Self {
            store,
            keys,
            guards,
            blockers,
            writes,
            refusable,
        } = self;
        let mut typed = Packed::with_capacity(64 * keys.len());
        for (key, kind) in keys {
            (key, kind.name()).write_redis_args(&mut typed);
        }
        let packed = Packed::finish(&[&typed, &guards, &writes]);
        drop((typed, guards, writes));
        let why = match store.submit(packed, refusable).await? {
            (0, link) => return store.confirm(&link).await.map(|()| None),
            (-1, _) => "the change reached it too late, and was not made",
            (guard, _) => match usize::try_from(guard - 1)
                .ok()
                .and_then(|n| blockers.get(n))
            {
                Some(blocker) => return Ok(Some(*blocker)),
                None => "a key under redis.prefix has the wrong type: something else wrote it",
            },
        };
        Err(StoreError::Unavailable(why.into()))
    }
}

fn add(list: &mut Packed, word: &str, key: KeyRef, args: impl ToRedisArgs) {
    list.array(|item| {
        word.write_redis_args(item);
        item.number(key.0);
        args.write_redis_args(item);
    });
}
