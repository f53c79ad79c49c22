//! Tells the person at the terminal what changes while `ask` waits.

use pausegate_wire::{CardState, PauseView, Status, words};

use crate::{client::ClientError, terminal::remark};

/// The pause as it was last told.
pub struct Progress(PauseView);

impl Progress {
    pub fn start(pause: &PauseView) -> Self {
        if pause.status == Status::Pending {
            let until = pause.expires_at.map(words::deadline);
            let until = until.map_or(String::new(), |at| format!(" until {at}"));
            remark(format!("waiting for approval of {}{until}", pause.id));
        }
        // What a rule decided at once is news too.
        Self(PauseView {
            status: Status::Pending,
            decision: None,
            ..pause.clone()
        })
    }

    pub fn still_waiting(&mut self, now: &PauseView) {
        let is_newly_approved = now.status != self.0.status;
        match (&self.0.card.error, &now.card.error) {
            (old, Some(error)) if old.as_ref() != Some(error) => remark(format!(
                "the card cannot be posted, so approvers have not seen it; still waiting: {error}"
            )),
            (Some(_), None) if now.card.state == CardState::Posted => {
                remark("the card is now posted");
            }
            _ => {}
        }
        self.tell_status(now);
        if is_newly_approved {
            remark("the run is on hold, or busy with another claim; waiting for it");
        }
    }

    pub fn tell_status(&mut self, now: &PauseView) {
        let line = words::status_line(now);
        if line != words::status_line(&self.0) {
            remark(line);
        }
        self.0 = now.clone();
    }
}

pub fn tell_of_outage(error: Option<&ClientError>) {
    match error {
        Some(error) => remark(format!("{error}; trying again")),
        None => remark("the service is back"),
    }
}
