//! What each `Idempotency-Key` made.
//!
//! A field of the hash is the digest of a key. Its value is the pause's id, or a [`Stub`] once the
//! pause has left Redis before the end of its retention.

use std::time::Duration;

use futures::future::try_join_all;
use pausegate_wire::time::Time;
use redis::cmd;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{
    Commit, Header, Result, Store, StoreError, Stored,
    index::{INDEX, key_of_removed, of_removed},
    plan::Kind,
    short_digest,
};
use crate::pause::{Pause, RunName, StoredRequest};

pub(super) const IDEMPOTENCY: &str = "idempotency";

/// The pause's id, the time of its decision in milliseconds, a digest of its request, and the facet
/// under which its run lists it. It has no names, since there may be millions.
#[derive(Serialize, Deserialize)]
struct Stub(Ulid, i64, String, String);

/// The pause that an `Idempotency-Key` made, and whether that was for the request at hand.
pub struct Earlier {
    pub id: Ulid,
    pub is_same_request: bool,
    /// `None` if it has left Redis.
    pub pause: Option<Pause>,
}

fn purpose(digest: &str) -> String {
    format!("{IDEMPOTENCY}:{digest}")
}

fn id_in(value: &[u8]) -> Option<Ulid> {
    str::from_utf8(value).ok()?.parse().ok()
}

impl Store {
    pub async fn earlier(
        &self,
        digest: &str,
        request: &StoredRequest,
        retention: Duration,
    ) -> Result<Option<Earlier>> {
        let mut missing = None;
        loop {
            let (value,): (Option<Vec<u8>>,) = self
                .query_confirmed(redis::pipe().hget(self.key(IDEMPOTENCY), digest))
                .await?;
            let Some(value) = value else { return Ok(None) };
            let Some(id) = id_in(&value) else {
                let stub: Stored<Stub> = self.decode(&purpose(digest), &value)?;
                let has_lapsed = self.drop_if_lapsed(digest, &stub, retention).await?;
                return Ok((!has_lapsed).then(|| Earlier {
                    id: stub.0,
                    is_same_request: stub.2 == short_digest(request.identity().get()),
                    pause: None,
                }));
            };
            match self.pause(id).await? {
                Some(pause) if pause.state.idempotency.as_deref() == Some(digest) => {
                    return Ok(Some(Earlier {
                        id,
                        is_same_request: pause.request.identity() == request.identity(),
                        pause: Some(pause.into_inner()),
                    }));
                }
                // It may have been removed between the two reads.
                None if missing.replace(id) != Some(id) => {}
                _ => return Err(StoreError::Tampered("the idempotency index".into())),
            }
        }
    }

    /// The newest pauses of a run, below `cursor`, of which only a stub is left.
    pub async fn removed_of_run(
        &self,
        run: &RunName,
        cursor: Option<Ulid>,
        most: usize,
    ) -> Result<Vec<Ulid>> {
        self.ids_under(&of_removed(&run.key, &run.id), cursor, most)
            .await
    }

    /// One step of a walk that drops the stubs whose retention has ended. Start at 0; it is over at
    /// 0 again. Also says whether it dropped many, so that the next step should follow at once.
    pub async fn sweep_stubs(&self, cursor: u64, retention: Duration) -> Result<(u64, bool)> {
        let mut read = cmd("HSCAN");
        read.arg((self.key(IDEMPOTENCY), cursor, "COUNT", 500));
        let (next, rows): (u64, Vec<(String, Vec<u8>)>) = self.query(&read).await?;
        let mut stubs = Vec::new();
        for (digest, value) in &rows {
            stubs
                .extend((self.decode::<Stub>(&purpose(digest), value).ok()).map(|it| (digest, it)));
        }
        let mut drops = Vec::new();
        for (digest, stub) in &stubs {
            drops.push(self.drop_if_lapsed(digest, stub, retention));
        }
        let dropped = try_join_all(drops).await?.into_iter().filter(|it| *it);
        Ok((next, dropped.count() * 20 > rows.len()))
    }

    async fn drop_if_lapsed(
        &self,
        digest: &str,
        stub: &Stored<Stub>,
        retention: Duration,
    ) -> Result<bool> {
        let Stub(id, decided_at, _, facet) = &**stub;
        if self.now().since(Time::from_millis(*decided_at)) < retention {
            return Ok(false);
        }
        let mut commit = self.commit();
        let (used, index) = (
            commit.key(Kind::Hash, IDEMPOTENCY),
            commit.key(Kind::Sorted, INDEX),
        );
        commit.may_join();
        commit.expect(used, digest, Some(stub));
        commit.write("HDEL", used, digest);
        commit.write("ZREM", index, format!("{facet}{id}"));
        commit.count_stubs(key_of_removed(facet), -1);
        // A conflict means that another replica has dropped it.
        let _ = commit.apply().await?;
        Ok(true)
    }
}

impl Commit<'_> {
    /// Deletes a finished pause before its retention has ended. If a program chose its
    /// `Idempotency-Key`, a stub keeps that key's meaning, and `pause` must have its request.
    pub fn remove_early(&mut self, pause: &Stored<Pause>) {
        let state = &pause.state;
        let Some((digest, decision)) = state.lasting_key().zip(state.decision.as_ref()) else {
            return self.delete_pause(pause);
        };
        self.delete_record(pause);
        let facet = of_removed(&state.run.key, &state.run.id);
        let (used, index) = (
            self.key(Kind::Hash, IDEMPOTENCY),
            self.key(Kind::Sorted, INDEX),
        );
        self.write("ZADD", index, (0, format!("{facet}{}", state.id)));
        let request = short_digest(pause.request.identity().get());
        let stub = Stub(state.id, decision.at.millis(), request, facet);
        let bytes = self
            .store
            .encode(&purpose(digest), Header::default(), &stub);
        self.write("HSET", used, (digest, bytes));
        self.count_stubs(&state.run.key, 1);
    }
}
