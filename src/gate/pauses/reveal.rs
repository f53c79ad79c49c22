//! Showing an approver what is under a pause's masks.

use ulid::Ulid;

use super::Pauses;
use crate::{
    audit::EventName,
    gate::Result,
    masking::MaskedValue,
    pause::{Caller, Change, permit_reveal},
    store::retry,
};

/// How many of the fields the audit entry names.
const MOST_NAMED: usize = 50;

impl Pauses<'_> {
    /// Gives the masked values. The reveal, or its refusal, is audited before anything is returned.
    pub async fn reveal(self, caller: &Caller, id: Ulid) -> Result<Vec<MaskedValue>> {
        let outcome = retry(|| async {
            let pause = self.load(caller, id).await?;
            let access = self.gate.people().access(caller, &pause).await;
            let (config, mut change) = (self.gate.config(), Change::of(&pause, self.gate.now()));
            let route = pause.state.route_in(&config);
            let outcome = match permit_reveal(&access, &pause, route, self.gate.now()) {
                Ok(why) => {
                    let values = pause.masking(&config.masking).values();
                    let fields = values.iter().take(MOST_NAMED).map(|it| &it.field);
                    let entry = change.record(EventName::PauseRevealed, caller);
                    entry.detail("fields", fields.collect::<Vec<_>>()).why = Some(why);
                    Ok(values)
                }
                Err(refusal) => {
                    let entry = change.record(EventName::DecisionRefused, caller);
                    entry.detail("verb", "reveal").detail("code", refusal.code);
                    entry.why = Some(refusal.detail.clone());
                    Err(refusal)
                }
            };
            Result::Ok(self.save(&pause, change).await?.giving(outcome))
        });
        Ok(outcome.await??)
    }
}
