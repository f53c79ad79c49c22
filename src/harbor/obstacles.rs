//! Kinds of verdict that this Harbor has been seen not to take.
//!
//! Harbor's API tells neither its version nor how it was built, so the bridge learns by trying.
//! Later cards of the same kind carry a warning, until such a verdict gets through.

use super::{Bridge, Trouble, ledger::Record};

/// The space of the notes, which are named after the bridge and the obstacle.
const NOTES: &str = "harbor-obstacles";

#[derive(Clone, Copy)]
pub enum Obstacle {
    /// Harbor refuses to let one user's token answer for another.
    OtherUser,
    /// Harbor accepts a verdict on a gated tool and does not act on it.
    GatedTool,
}

impl Obstacle {
    fn note_name(self, bridge: &str) -> String {
        match self {
            Self::OtherUser => format!("{bridge}/other-user"),
            Self::GatedTool => format!("{bridge}/gated-tool"),
        }
    }

    fn warning(self) -> &'static str {
        match self {
            Self::OtherUser => {
                "Decide this in Harbor: it refused the last decision that was sent from here for \
                 another user's run."
            }
            Self::GatedTool => {
                "A decision may have no effect: Harbor did not act on the last one for a gated \
                 tool, which needs Harbor 1.3.0 or later."
            }
        }
    }
}

impl Bridge<'_> {
    /// What the card of this pause should say before anyone decides it.
    pub(super) async fn warnings_for(&self, record: &Record) -> Result<Vec<String>, Trouble> {
        let mut warnings = Vec::new();
        for (obstacle, applies) in [
            (Obstacle::OtherUser, !self.harbor.login()?.owns(&record.who)),
            (Obstacle::GatedTool, record.gated_tool().is_some()),
        ] {
            if applies && self.has_met(obstacle).await? {
                warnings.push(obstacle.warning().into());
            }
        }
        Ok(warnings)
    }

    async fn has_met(&self, obstacle: Obstacle) -> Result<bool, Trouble> {
        let name = obstacle.note_name(self.name);
        Ok(self.gate.shared().cached_note(NOTES, &name).await? == Some(true))
    }

    /// A failure is only logged, since the fate of the verdict that taught us must still be stored.
    pub(super) async fn note_obstacle(&self, obstacle: Obstacle, is_there: bool) {
        let name = obstacle.note_name(self.name);
        let noted = self
            .gate
            .shared()
            .set_note(NOTES, &name, is_there.then_some(&true));
        if let Err(error) = noted.await {
            tracing::warn!(bridge = self.name, %error, "cannot update the warning for later cards");
        }
    }
}
