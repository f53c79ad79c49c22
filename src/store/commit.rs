//! One atomic step: guards, then writes.

use std::{sync::LazyLock, time::Instant};

use redis::{Script, ToRedisArgs};

use super::{Header, Result, Store, StoreError, Stored};
use crate::{audit::Entry, base::time::Time};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));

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
    Hash = b'h' as isize,
    Sorted = b'z' as isize,
    Set = b'e' as isize,
    Stream = b'x' as isize,
    List = b'l' as isize,
    Any = b'-' as isize,
}

/// A key's place among the script's `KEYS`.
#[derive(Clone, Copy)]
pub(super) struct KeyRef(usize);

const NO_KEY: KeyRef = KeyRef(1);

#[must_use]
pub struct Commit<'s> {
    pub(super) store: &'s Store,
    keys: Vec<String>,
    kinds: Vec<u8>,
    guards: Vec<Vec<u8>>,
    blockers: Vec<Blocker>,
    writes: Vec<Vec<u8>>,
    refusable: bool,
}

impl Store {
    /// A commit that goes through even when Redis is full, so that what is pending can still end.
    pub fn commit(&self) -> Commit<'_> {
        Commit {
            store: self,
            keys: Vec::new(),
            kinds: Vec::new(),
            guards: Vec::new(),
            blockers: Vec::new(),
            writes: Vec::new(),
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
        let key = self.store.key(name);
        let index = self
            .keys
            .iter()
            .position(|known| *known == key)
            .unwrap_or_else(|| {
                self.keys.push(key);
                self.kinds.push(kind as u8);
                self.keys.len() - 1
            });
        KeyRef(index + 2)
    }

    pub(super) fn guard(
        &mut self,
        blocker: Blocker,
        test: &str,
        key: KeyRef,
        a: impl ToRedisArgs,
        b: impl ToRedisArgs,
    ) {
        (test, key.0, a, b).write_redis_args(&mut self.guards);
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
        let args = args.to_redis_args();
        (command, key.0, args.len()).write_redis_args(&mut self.writes);
        self.writes.extend(args);
    }

    pub fn audit(&mut self, entry: &Entry) {
        let sealed = self.store.seal("audit entry", Header::default(), entry);
        let journal = self.key(Kind::Stream, "audit:journal");
        self.write("XADD", journal, ("*", "entry", sealed));
    }

    /// `Ok(None)` means that the change is stored, on `min_replicas` replicas too.
    pub async fn apply(self) -> Result<Option<Blocker>> {
        let store = self.store;
        let link = store.link().await?;
        let give_up = store.now() + store.0.config.timeout.0;
        let mut call = SCRIPT.key(store.absent_key());
        call.key(self.keys)
            .arg(give_up.millis())
            .arg(u8::from(self.refusable));
        call.arg(self.kinds)
            .arg(self.blockers.len())
            .arg(self.guards)
            .arg(self.writes);

        let asked = Instant::now();
        let (clock, verdict): (i64, i64) =
            link.checked(call.invoke_async(&mut link.connection()).await)?;
        store.observe_clock(asked, clock);
        let late =
            || StoreError::Unavailable("the change reached it too late, and was not made".into());
        let guard = usize::try_from(verdict).map_err(|_| late())?.checked_sub(1);
        if let Some(guard) = guard {
            return self
                .blockers
                .get(guard)
                .map(|blocker| Some(*blocker))
                .ok_or_else(late);
        }
        store.0.committed.send_replace(());
        store.confirm(&link).await.map(|()| None)
    }
}
