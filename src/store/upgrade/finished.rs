//! Finished pauses stop counting against their keys' budgets, and go into the index by which they
//! give way. Their retire jobs stay, and find nothing to do. The failed hand-backs of cancelled runs go
//! into the index by which they are closed.

use redis::cmd;

use super::Upgrade;
use crate::{
    pause::State,
    store::{
        Result, Stored,
        index::{INDEX, VOID_HANDBACKS, finished_facet},
        pauses::weight_of,
        plan::Kind,
        usage::{ALL_KEYS, USAGE, Weight},
    },
};

impl Upgrade<'_> {
    pub(super) async fn finished_work(&mut self) -> Result<()> {
        let mut cursor = Some(0);
        while let Some(mut names) = self.store.scan_keys(&mut cursor, "pause:*", "list").await? {
            names.sort_unstable();
            names.dedup();
            for names in names.chunks(super::BATCH) {
                self.index_finished(names).await?;
            }
        }
        let usage: Vec<(String, i64)> =
            self.read(cmd("HGETALL").arg(self.store.key(USAGE))).await?;
        let open = usage.iter().filter(|(account, _)| !account.contains('/'));
        let mut commit = self.store.commit();
        let key = commit.key(Kind::Hash, USAGE);
        commit.write(
            "HSET",
            key,
            (ALL_KEYS, open.map(|(_, bytes)| bytes).sum::<i64>()),
        );
        self.apply(commit, "usage", 0).await
    }

    /// A pause that is in the index has been moved already.
    async fn index_finished(&mut self, names: &[String]) -> Result<()> {
        let mut reads = redis::pipe();
        for name in names {
            reads.lindex(self.store.key(name), 0);
        }
        let rows: Vec<Option<Vec<u8>>> = self.read_all(&reads).await?;
        let finished = names.iter().zip(rows).filter_map(|(name, bytes)| {
            let state: Stored<State> = self.store.decode(name, &bytes?).ok()?;
            let void = || state.is_void().then(|| VOID_HANDBACKS.into());
            let facet = finished_facet(&state).or_else(void)?;
            Some((format!("{facet}{}", state.id), state))
        });
        let (members, states): (Vec<_>, Vec<_>) = finished.unzip();
        let mut read = cmd("ZMSCORE");
        // The last name is there because the command needs at least one.
        read.arg((self.store.key(INDEX), &members, ""));
        let (scores, mut commit): (Vec<Option<f64>>, _) =
            (self.read(&read).await?, self.store.commit());
        for ((member, state), score) in members.iter().zip(&states).zip(scores) {
            if score.is_none() {
                let (index, after) = (commit.key(Kind::Sorted, INDEX), weight_of(state, state));
                let before = Weight {
                    is_finished: false,
                    ..after
                };
                commit.write("ZADD", index, (0, member));
                commit.reweigh(&state.run.key, before, after);
            }
        }
        self.apply(commit, "finished pauses", members.len()).await
    }
}
