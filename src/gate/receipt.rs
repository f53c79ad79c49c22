//! The signed statement that goes with an approval. `docs/receipts.md` has its format.

use serde_json::json;

use crate::{
    base::keyring::{Keyring, sha256_hex},
    pause::Pause,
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
    let claims = json!({
        "iss": "pausegate",
        "sub": state.id,
        "key": state.run.key,
        "run_id": state.run.id,
        "tool": pause.request.action.as_ref().map(|action| &action.tool),
        "args_sha256": pause.args().map(|args| sha256_hex(args.get())),
        "approvers": approvers,
        "iat": decision.at.seconds(),
    });
    if let Some(decision) = &mut pause.state.decision {
        decision.receipt = Some(keyring.sign("JWT", &claims));
    }
}
