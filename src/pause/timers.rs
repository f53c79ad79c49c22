//! What happens to a pending pause as time passes: reminders, and escalation by `after`.

use super::{Caller, Change, Job, Reason, Reply, State};
use crate::{base::time::Time, policy::Route};

impl State {
    fn tier_since(&self) -> Time {
        self.raises.last().map_or(self.created_at, |raise| raise.at)
    }

    fn next_raise(&self, route: &Route) -> Option<Time> {
        let after = route.tier(self.tier + 1)?.after?;
        self.hold.is_none().then(|| self.tier_since() + after.0)
    }

    fn next_reminder(&self, route: &Route) -> Option<Time> {
        Some(self.reminded_at.unwrap_or(self.tier_since()) + route.remind?.0)
    }
}

impl Change {
    /// Asks the approvers of the pause's tier.
    pub(super) fn enter_tier(&mut self, route: &Route) {
        let state = &mut self.pause.state;
        let Some(tier) = route.tier(state.tier) else {
            return;
        };
        state.quorum = if state.reason == Reason::ApprovalRequired {
            tier.quorum
        } else {
            1
        };
        state.channel = Some(tier.channel.into());
        state.card_error = None;
        state.reminded_at = None;
        let post = Job::PostCard {
            pause: state.id,
            tier: state.tier,
            channel: tier.channel.into(),
            deadline: state.expires_at,
        };
        self.queue(post);
        self.schedule_tick(route);
    }

    /// Does what is due, and books the next look.
    pub fn tick(&mut self, route: &Route) {
        if !self.pause.state.is_pending() || self.expire_if_due() {
            return;
        }
        let is_due = |at: Option<Time>| at.is_some_and(|at| at <= self.now);
        if is_due(self.pause.state.next_raise(route)) {
            return self.raise_tier(&Caller::system(), None, route);
        }
        if is_due(self.pause.state.next_reminder(route)) {
            self.pause.state.reminded_at = Some(self.now);
            self.reply(Reply::Reminder);
        }
        self.schedule_tick(route);
    }

    fn schedule_tick(&mut self, route: &Route) {
        let state = &self.pause.state;
        let next = state
            .next_raise(route)
            .into_iter()
            .chain(state.next_reminder(route))
            .min();
        if let Some(due) = next.filter(|due| !state.is_overdue(*due)) {
            self.jobs.push((Job::Tick { pause: state.id }, due));
        }
    }
}
