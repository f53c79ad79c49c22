//! The stop on a whole workflow.

use pausegate_wire::time::Time;
use serde::{Deserialize, Serialize};
use ulid::Ulid;
use utoipa::ToSchema;

use crate::audit::Actor;

/// An operator's hold on a whole workflow. Each press of the button makes a new one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Stop {
    #[schema(value_type = String)]
    pub id: Ulid,
    pub workflow: String,
    pub by: Actor,
    pub at: Time,
    pub note: Option<String>,
}

/// The few `known` names that `typed` was most likely meant to be, nearest first.
pub fn nearest_names<'n>(typed: &str, known: impl IntoIterator<Item = &'n str>) -> Vec<&'n str> {
    const CLOSE: f64 = 0.6;
    let typed = typed.trim().to_lowercase();
    let likeness = |name: &str| {
        let name = name.trim().to_lowercase();
        let likeness = strsim::normalized_damerau_levenshtein(&typed, &name);
        match name.contains(&typed) || typed.contains(&name) {
            true => likeness.max(CLOSE),
            false => likeness,
        }
    };
    let mut ranked: Vec<_> = (known.into_iter().map(|name| (likeness(name), name))).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    if ranked.first().is_some_and(|(best, _)| *best >= CLOSE) {
        ranked.retain(|(likeness, _)| *likeness >= CLOSE);
    }
    ranked.into_iter().take(3).map(|(_, name)| name).collect()
}

#[cfg(test)]
mod tests {
    use super::nearest_names;

    #[test]
    fn close_names_crowd_out_distant_ones() {
        let known = ["billing", "billing-cleanup", "shipping"];
        assert_eq!(
            nearest_names("Billing", known),
            ["billing", "billing-cleanup"]
        );
        assert_eq!(nearest_names("shiping", known), ["shipping"]);
        assert_eq!(nearest_names("zzz", known).len(), 3);
    }
}
