//! Keeping track of a pause's cards, so that each one can be closed.

use super::{Caller, Card, Change, Job, Reply};

/// Beyond this many copies, a stray card is still closed when clicked, but is not remembered.
const MOST_CARDS: usize = 32;

impl Change {
    pub(super) fn refresh_cards(&mut self) {
        for card in self.pause.state.cards.clone() {
            self.refresh_card(&card);
        }
    }

    pub fn refresh_card(&mut self, card: &Card) {
        self.queue(Job::UpdateCard {
            pause: self.pause.id(),
            message: card.message.clone(),
        });
    }

    /// Remembers a card, and says whether it was new. A post whose answer was lost leaves a card
    /// that we first learn of from a click.
    pub fn adopt_card(&mut self, card: &Card) -> bool {
        let state = &mut self.pause.state;
        let is_new = !state
            .cards
            .iter()
            .any(|known| known.message == card.message);
        let is_needed = !state.cards.iter().any(|known| known.tier == card.tier);
        if !is_new || card.tier > state.tier || (state.cards.len() >= MOST_CARDS && !is_needed) {
            return false;
        }
        state.cards.push(card.clone());
        if card.tier == state.tier {
            state.card_error = None;
        }
        true
    }

    /// Records a card that was drawn from `shown`, and corrects it if the pause has moved on.
    pub fn card_posted(&mut self, card: &Card, shown: &super::State) {
        if self.adopt_card(card) {
            let entry = self.record("card.posted", &Caller::system());
            entry.slack_message = Some(card.message.clone());
            (entry.tier, entry.revision) = (Some(card.tier), Some(shown.revision));
        }
        let now = &self.pause.state;
        if (now.status, now.revision, &now.votes, &now.hold)
            != (shown.status, shown.revision, &shown.votes, &shown.hold)
        {
            self.refresh_card(card);
        }
    }

    pub fn card_failed(&mut self, tier: u32, error: &str) {
        let state = &mut self.pause.state;
        if state.tier == tier
            && state.card().is_none()
            && state.card_error.as_deref() != Some(error)
        {
            state.card_error = Some(error.into());
            self.record("card.failed", &Caller::system())
                .note(Some(error));
        }
    }

    pub(super) fn reply(&mut self, reply: Reply) {
        if let Some(channel) = self.pause.state.channel.clone() {
            self.queue(Job::Reply {
                pause: self.pause.id(),
                channel,
                reply,
                at: self.now,
            });
        }
    }
}
