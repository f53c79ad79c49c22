//! Auditing what was refused. A key's repeats are counted into one entry, so that a loop in an agent
//! cannot fill Redis with entries that are kept for good.

use std::time::Duration;

use pausegate_wire::{text::shortened, time::Time};
use ulid::Ulid;

use super::{Gate, Result};
use crate::{
    audit::{Actor, ActorKind, Entry, EventName, Surface},
    pause::{Caller, GateJob, Job},
};

/// How long after a refusal its repeats are counted.
const WINDOW: Duration = Duration::from_secs(60);

impl Gate {
    /// Whether this refusal gets an entry of its own. One in Slack always does, since Slack limits
    /// how fast a person can click.
    pub(super) async fn is_first_refusal(&self, entry: &Entry) -> Result<bool> {
        if entry.actor.kind != ActorKind::Key && entry.surface != Surface::Console {
            return Ok(true);
        }
        let key = &entry.actor.id;
        let mut kind = Entry {
            id: Ulid::nil(),
            at: Time::default(),
            slack_message: None,
            ..entry.clone()
        };
        kind.why = kind.why.map(|why| shortened(&why, 1000).into_owned());
        let is_first = self.store().count_refusal(key, &kind).await?;
        let mut commit = self.store().commit();
        commit.enqueue_by(
            &Job::Gate(GateJob::CountRefusals { key: key.clone() }),
            self.now() + WINDOW,
        );
        commit.apply().await?.or_fail()?;
        Ok(is_first)
    }

    pub(super) async fn record_refused(&self, entry: Entry) -> Result<()> {
        match self.is_first_refusal(&entry).await? {
            true => self.record(entry).await,
            false => Ok(()),
        }
    }

    /// Audits the repeats since the last count.
    pub async fn count_refusals(&self, key: &str) -> Result<()> {
        let (repeats, now) = (self.store().close_refusals(key).await?, self.now());
        let mut step = self.step_in(self.store().commit());
        let others = (repeats.others > 0).then(|| {
            let caller = Caller {
                actor: Actor::new(ActorKind::Key, key),
                ..Caller::system()
            };
            let why = Some("further refusals of this key, of too many kinds to list".into());
            (
                Entry {
                    why,
                    ..caller.entry(EventName::RefusalRepeated, now)
                },
                repeats.others,
            )
        });
        for (kind, count) in repeats.of_known.into_iter().chain(others) {
            let refused =
                Some(kind.event.clone()).filter(|event| *event != EventName::RefusalRepeated);
            let mut entry = Entry {
                id: Ulid::generate(),
                at: now,
                event: EventName::RefusalRepeated,
                ..kind
            };
            entry.detail("refused", refused).detail("count", count);
            step.record(entry, None);
        }
        step.commit.forget_refusals(key);
        Ok(step.apply().await?.or_fail()?)
    }
}
