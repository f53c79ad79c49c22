//! What an operator can do to the stored data with the config file in hand.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::Serialize;
use ulid::Ulid;

use super::Storage;
use crate::{
    audit::{EventName, Filter, SlackMessage},
    gate::Result,
    pause::{Caller, Job, Refusal, SlackJob},
    store::{Room, StoreError},
};

/// The records that need one signing key, by kind.
#[derive(Serialize)]
pub struct KeyUse {
    /// As `/.well-known/jwks.json` has it. `None` for the records that no listed key opens.
    pub kid: Option<String>,
    /// The key's public half, for `retired_public_keys`.
    pub x: Option<String>,
    pub records: BTreeMap<String, u64>,
}

impl Storage<'_> {
    /// Fails unless a change could be stored and confirmed now.
    pub async fn check_ready(self) -> std::result::Result<(), StoreError> {
        self.gate.store().check_ready().await
    }

    /// One item for each listed key, in order, and a last one for the records that no listed key
    /// opens.
    pub async fn key_uses(self) -> Result<Vec<KeyUse>> {
        let (keys, ids) = (
            self.gate.keyring().public_keys(),
            self.gate.keyring().record_key_ids(),
        );
        let listed = keys.into_iter().map(|key| (Some(key.kid), Some(key.x)));
        let mut uses: Vec<_> = listed
            .chain([(None, None)])
            .map(|(kid, x)| KeyUse {
                kid,
                x,
                records: BTreeMap::new(),
            })
            .collect();
        for ((id, kind), count) in self.gate.store().census().await? {
            let place = ids.iter().position(|listed| Some(*listed) == id);
            *uses[place.unwrap_or(ids.len())]
                .records
                .entry(kind)
                .or_default() += count;
        }
        Ok(uses)
    }

    pub async fn room(self) -> Result<Room> {
        let limit = self.gate.config().limits.stored;
        Ok(self.gate.store().room(limit).await?)
    }

    /// Removes a pause that fails its check. An intact one is refused, since it has to be decided.
    pub async fn remove_damaged(self, id: Ulid, note: Option<&str>) -> Result<()> {
        let read = async {
            let Some(pause) = self.gate.store().state(id).await? else {
                return Ok(false);
            };
            self.gate.store().rest_of(pause).await.map(|_| true)
        };
        match read.await {
            Ok(false) => return Err(Refusal::not_found("pause").into()),
            Ok(true) => {
                return Err(Refusal::not_allowed(
                    "this pause is intact: cancel it, and retention will delete it",
                )
                .into());
            }
            Err(StoreError::Tampered(_)) => {}
            Err(StoreError::Unavailable(why)) if why.contains("WRONGTYPE") => {}
            Err(error) => return Err(error.into()),
        }
        let cards = self.cards_of_damaged(id).await?;
        let mut step = self.gate.step_in(self.gate.store().purge(id).await?);
        for message in cards {
            step.commit.enqueue(
                &Job::Slack(SlackJob::CloseCard { message }),
                self.gate.now(),
            );
        }
        let mut entry = Caller::system().entry(EventName::StorageRemoved, self.gate.now());
        entry.pause_id = Some(id);
        entry.note(note).why =
            Some("an operator removed it, since it failed its integrity check".into());
        step.record(entry, None);
        Ok(step.apply().await?.or_fail()?)
    }

    /// The cards of a damaged pause that still need closing. The pause's record may be unreadable,
    /// so the audit log is searched too. If the pause was decided, there are none: its cards keep
    /// showing the outcome.
    async fn cards_of_damaged(self, id: Ulid) -> Result<Vec<SlackMessage>> {
        let filter = Filter {
            pause_id: Some(id),
            ..Filter::default()
        };
        let (mut records, mut cards) = (self.gate.audit().scan(filter), Vec::new());
        while let Some(record) = records.try_next().await? {
            if record.entry.event.ending().is_some() {
                return Ok(Vec::new());
            }
            cards.extend(record.entry.slack_message);
        }
        for state in self.gate.store().states(&[id]).await.unwrap_or_default() {
            let copies = state.copies.into_iter().map(|copy| copy.card);
            cards.extend(
                state
                    .cards
                    .into_iter()
                    .chain(copies)
                    .map(|card| card.message),
            );
        }
        Ok(cards)
    }
}
