//! The signed statement that goes with an approval. `docs/receipts.md` has its format.

use pausegate_wire::crypto::sha256_hex;
use serde_json::json;

use super::{Gate, Result};
use crate::{
    keyring::Keyring,
    pause::{HandbackState, Pause, Status},
    run::Clearance,
};

pub(super) fn attach(pause: &mut Pause, keyring: &Keyring) {
    let state = &pause.state;
    let Some(decision) = &state.decision else {
        return;
    };
    let mut approvers: Vec<_> = state.votes.iter().map(|vote| vote.id.clone()).collect();
    if approvers.is_empty() {
        approvers.push(format!("policy:{}", decision.by.id));
    }
    let mut claims = json!({
        "iss": "pausegate",
        "sub": state.id,
        "key": state.run.key,
        "run_id": state.run.id,
        "tool": pause.request.action.as_ref().map(|action| &action.tool),
        "args_sha256": pause.args().map(|args| sha256_hex(args.get())),
        "approvers": approvers,
        "iat": decision.at.seconds(),
    });
    let step_ups = Vec::from_iter(state.votes.iter().filter_map(|vote| {
        let sign_in = vote.step_up.as_ref()?;
        Some(json!({
            "approver": vote.id,
            "issuer": sign_in.issuer,
            "subject": sign_in.subject,
            "auth_time": sign_in.auth_time.seconds(),
            "acr": sign_in.acr,
            "amr": sign_in.amr,
        }))
    }));
    if !step_ups.is_empty() {
        claims["step_up"] = step_ups.into();
    }
    if let Some(decision) = &mut pause.state.decision {
        decision.receipt = Some(keyring.sign("JWT", &claims));
    }
}

impl Gate {
    /// A receipt lets its holder act, so one that is not claimed yet is kept back while its run may
    /// not go on.
    pub async fn withhold_receipts(&self, pauses: &mut [Pause]) -> Result<()> {
        let has_unclaimed_receipt = |pause: &&mut Pause| {
            let (state, now) = (&pause.state, self.now());
            state.status == Status::Approved
                && state.handback.state != HandbackState::Done
                && state.leased_until(now).is_none()
        };
        let approved: Vec<_> = pauses.iter_mut().filter(has_unclaimed_receipt).collect();
        if approved.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = approved
            .iter()
            .map(|pause| pause.state.run.clone())
            .collect();
        let barred = self.runs_where(names, |it| it != Clearance::Go).await?;
        for pause in approved {
            if barred.contains(&pause.state.run)
                && let Some(decision) = &mut pause.state.decision
            {
                decision.receipt = None;
            }
        }
        Ok(())
    }
}
