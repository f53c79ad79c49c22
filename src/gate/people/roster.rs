//! Filling the remembered directory ahead of need. It is one encrypted note, which all replicas
//! keep up together, so that a replica that starts during an outage of Slack has it too.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use pausegate_wire::time::Time;

use super::People;
use crate::{
    gate::{Result, StoreError},
    policy::{Approver, LookupFailed, Roster},
};

const NOTE: (&str, &str) = ("directory", "roster");
/// How old a fact gets before Slack is asked again.
const REFRESH_AFTER: Duration = Duration::from_secs(600);
/// How long a replica goes by its own copy of the note.
const COPY_LIFE: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The budget for refreshes, shared by all replicas. It leaves most of Slack's rate limits for
/// clicks.
const CALLS_A_MINUTE: i64 = 20;
const MINUTE: Duration = Duration::from_secs(60);
const REST_AFTER_OUTAGE: Duration = Duration::from_secs(10);

/// This replica's copy, and when it was read.
pub(in crate::gate) type Latest = ArcSwapOption<(Instant, Arc<Roster>)>;

type Lesson = Box<dyn Fn(&mut Roster) + Send + Sync>;

impl People<'_> {
    /// The later of Redis's clock and ours. The age of a fact is measured by it, so that someone
    /// who sets Redis's clock back cannot keep an old fact valid.
    pub(in crate::gate) fn latest_now(self) -> Time {
        self.gate.now().max(Time::now())
    }

    /// This replica's copy, however old, for callers that cannot wait for Redis.
    pub(in crate::gate) fn roster_at_hand(self) -> Arc<Roster> {
        let copy = self.gate.0.roster.load_full();
        copy.map(|copy| copy.1.clone()).unwrap_or_default()
    }

    /// What is remembered within `slack.remember_for`. It is empty if the note cannot be read or
    /// was altered.
    pub async fn roster(self) -> Arc<Roster> {
        if self.gate.config().slack.remember_for.0.is_zero() {
            return Arc::default();
        }
        if let Some(copy) = self.gate.0.roster.load_full()
            && copy.0.elapsed() < COPY_LIFE
        {
            return copy.1.clone();
        }
        self.read_roster().await
    }

    pub(in crate::gate) async fn read_roster(self) -> Arc<Roster> {
        match self.gate.shared().cached_note(NOTE.0, NOTE.1).await {
            Ok(note) => self.keep_copy(note.unwrap_or_default()),
            Err(_) => Arc::default(),
        }
    }

    fn keep_copy(self, mut roster: Roster) -> Arc<Roster> {
        roster.forget(self.gate.config().slack.remember_for.0, self.latest_now());
        metrics::gauge!("pausegate_remembered_people").set(roster.people().count() as f64);
        let roster = Arc::new(roster);
        let copy = Arc::new((Instant::now(), roster.clone()));
        self.gate.0.roster.store(Some(copy));
        roster
    }

    pub(in crate::gate) async fn change_roster(self, change: impl Fn(&mut Roster)) -> Result<()> {
        let changed = |before: Option<&Roster>| {
            let mut roster = before.cloned().unwrap_or_default();
            change(&mut roster);
            roster.forget(self.gate.config().slack.remember_for.0, self.latest_now());
            (roster.clone(), roster)
        };
        // It is only a cache, so one that was written under a retired key is no cause for alarm.
        if let Err(StoreError::Tampered(_)) = self.gate.store().note::<Roster>(NOTE.0, NOTE.1).await
        {
            tracing::warn!("the remembered directory cannot be read, and is being made again");
            self.gate
                .shared()
                .set_note::<Roster>(NOTE.0, NOTE.1, None)
                .await?;
        }
        let (roster, _) = self.gate.shared().update_note(NOTE, changed).await?;
        self.keep_copy(roster);
        Ok(())
    }

    /// Runs for as long as the replica does.
    pub async fn keep_roster(self) {
        let (mut refused, mut is_erased) = (HashMap::new(), false);
        loop {
            let rest = if self.gate.config().slack.remember_for.0.is_zero() {
                is_erased = is_erased || self.erase_roster().await.is_ok();
                LOOK_EVERY
            } else {
                is_erased = false;
                let refreshed = self.refresh_roster(&mut refused).await;
                refreshed.unwrap_or(REST_AFTER_OUTAGE)
            };
            tokio::time::sleep(rest).await;
        }
    }

    async fn erase_roster(self) -> Result<()> {
        self.gate.0.roster.store(None);
        match self
            .gate
            .shared()
            .cached_note::<Roster>(NOTE.0, NOTE.1)
            .await?
        {
            Some(_) => {
                self.gate
                    .shared()
                    .set_note::<Roster>(NOTE.0, NOTE.1, None)
                    .await
            }
            None => Ok(()),
        }
    }

    /// Asks Slack about what is due, and says how long to rest. `refused` has the entries that Slack
    /// lately would not answer for, which must not hold up the others.
    async fn refresh_roster(self, refused: &mut HashMap<Approver, Instant>) -> Result<Duration> {
        refused.retain(|_, at| at.elapsed() < REFRESH_AFTER / 2);
        let config = self.gate.config();
        let age = REFRESH_AFTER.min(config.slack.remember_for.0 / 2);
        let mut due = (self.roster().await).due(config.people(), age, self.latest_now());
        due.retain(|entry| !refused.contains_key(entry));
        let (mut lessons, mut rest) = (Vec::new(), LOOK_EVERY);
        for entry in due {
            // Slack allows far fewer calls about groups.
            let cost = 1 + i64::from(matches!(entry, Approver::Group(_)));
            if self
                .gate
                .shared()
                .count("roster-calls", cost, MINUTE)
                .await?
                > CALLS_A_MINUTE
            {
                rest = COPY_LIFE;
                break;
            }
            match self.ask_about(entry.clone()).await {
                Ok(lesson) => lessons.push(lesson),
                Err(failure) if failure.is_outage => {
                    rest = REST_AFTER_OUTAGE;
                    break;
                }
                Err(error) => {
                    tracing::debug!(entry = entry.as_str(), %error, "cannot remember an approver");
                    refused.insert(entry, Instant::now());
                }
            }
        }
        if !lessons.is_empty() {
            self.change_roster(|roster| lessons.iter().for_each(|learn| learn(roster)))
                .await?;
        }
        Ok(rest)
    }

    async fn ask_about(self, entry: Approver) -> std::result::Result<Lesson, LookupFailed> {
        let at = self.gate.now().min(Time::now());
        if let Approver::Group(group) = entry {
            let members = self.gate.directory().group_members(&group).await?;
            return Ok(Box::new(move |roster| {
                roster.learn_group(&group, members.to_vec(), at)
            }));
        }
        let person = self.gate.0.directory.fetch(&entry).await?;
        Ok(Box::new(move |roster| {
            roster.learn_person(&entry, person.as_ref(), at)
        }))
    }
}
