//! When a pause's approvers are owed an email, and keeping track of who was sent one.

use pausegate_wire::time::Time;

use super::{Caller, Change, EmailJob, Job, State, state::Emailed};
use crate::{
    audit::EventName,
    config::Config,
    policy::{EmailWhen, Route},
};

impl State {
    /// An operator's hold waits for nobody in particular, so nobody is mailed about it.
    pub fn email_job(&self, route: &Route) -> Option<Job> {
        let is_wanted = !route.email.is_never() && self.is_pending() && self.hold.is_none();
        is_wanted.then_some(Job::Email(EmailJob::EmailApprovers {
            pause: self.id,
            tier: self.tier,
        }))
    }

    /// From when the approvers of `tier` are to be mailed; `None` if they are not, or no longer.
    ///
    /// A fallback goes by the card's absence, not by an error, so it also covers a Slack that hangs.
    /// It leaves the approvers at least half of their time.
    pub fn email_due(&self, tier: u32, config: &Config, now: Time) -> Option<Time> {
        let (route, email) = (self.route_in(config)?, config.email.as_ref()?);
        if self.email_job(route).is_none() || self.tier != tier || self.is_overdue(now) {
            return None;
        }
        let since = self.tier_since();
        if route.email == EmailWhen::Always || self.card_error.is_some() {
            return Some(since);
        }
        let ends = self.expires_at.into_iter().chain(self.next_raise(route));
        let wait = (ends.map(|end| end.since(since) / 2)).fold(email.fallback_after.0, Ord::min);
        self.card().is_none().then(|| since + wait)
    }

    /// Whether this tier's email has been queued for the address.
    pub fn has_emailed(&self, address: &str) -> bool {
        self.emailed.tier == self.tier && self.emailed.to.iter().any(|to| to == address)
    }
}

impl Change {
    pub fn email_approvers(&mut self, route: &Route) {
        if let Some(job) = self.pause.state.email_job(route) {
            self.queue(job);
        }
    }

    /// The record of `tier`, unless the pause has left it.
    fn emailed(&mut self, tier: u32) -> Option<&mut Emailed> {
        let state = &mut self.pause.state;
        if state.emailed.tier != state.tier {
            state.emailed = Emailed {
                tier: state.tier,
                ..Emailed::default()
            };
        }
        (state.tier == tier).then_some(&mut state.emailed)
    }

    /// Notes that these addresses are being mailed, and gives those that were not before.
    pub fn mark_emailed(&mut self, tier: u32, addresses: &[String]) -> Vec<String> {
        let Some(emailed) = self.emailed(tier) else {
            return Vec::new();
        };
        let mut new = addresses.to_vec();
        new.retain(|address| !emailed.to.contains(address));
        emailed.to.extend(new.clone());
        new
    }

    /// Queues an email about this pause alone for each address that has had none.
    pub fn send_emails(&mut self, tier: u32, addresses: &[String]) {
        for to in self.mark_emailed(tier, addresses) {
            let pauses = vec![self.pause.id()];
            self.queue(Job::Email(EmailJob::SendEmail { to, pauses, tier }));
        }
    }

    /// Audits, once, each approver who cannot be mailed. `missed` has who, and why.
    pub fn emails_missed(&mut self, tier: u32, missed: &[(String, String)]) {
        for (who, why) in missed {
            if let Some(emailed) = self.emailed(tier).filter(|it| !it.missed.contains(who)) {
                emailed.missed.push(who.clone());
                self.record(EventName::EmailFailed, &Caller::system())
                    .detail("to", who)
                    .note(Some(why));
            }
        }
    }

    /// Lets a later look at the approvers, as after a reload, mail this address again.
    pub fn unmark_emailed(&mut self, tier: u32, address: &str) {
        if let Some(emailed) = self.emailed(tier) {
            emailed.to.retain(|to| to != address);
        }
    }
}
