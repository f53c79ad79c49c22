//! What the email surface reports about a pause.

use ulid::Ulid;

use super::Pauses;
use crate::{
    audit::EventName,
    gate::Result,
    pause::{Caller, Change, Pause},
};

impl Pauses<'_> {
    /// Queues an email about this pause for each of these addresses that has had none, and audits
    /// who was missed.
    pub async fn queue_emails(
        self,
        (id, tier): (Ulid, u32),
        addresses: &[String],
        missed: &[(String, String)],
    ) -> Result<()> {
        self.update(id, |change, _| {
            change.send_emails(tier, addresses);
            change.emails_missed(tier, missed);
        })
        .await
    }

    /// Records that this pause is in a digest for these addresses, so that they are not mailed
    /// twice.
    pub async fn emails_queued(self, (id, tier): (Ulid, u32), addresses: &[String]) -> Result<()> {
        self.update(id, |change, _| drop(change.mark_emailed(tier, addresses)))
            .await
    }

    pub async fn email_given_up(self, (id, tier): (Ulid, u32), address: &str) -> Result<()> {
        self.update(id, |change, _| change.unmark_emailed(tier, address))
            .await
    }

    /// Writes one audit entry for each pause that an email was about. `error` is why the mail
    /// server did not take it.
    pub async fn record_email(self, pauses: &[Pause], to: &str, error: Option<&str>) -> Result<()> {
        let event = error.map_or(EventName::EmailSent, |_| EventName::EmailFailed);
        let mut step = self.gate.step_in(self.gate.store().commit());
        for pause in pauses {
            let mut change = Change::of(pause, self.gate.now());
            let entry = change.record(event.clone(), &Caller::system());
            entry.detail("to", to).note(error);
            step.record(entry.clone(), Some(pause));
        }
        Ok(step.apply().await?.or_fail()?)
    }
}
