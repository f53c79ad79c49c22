//! A route's `grant`: for how long, how often and for what an approval may be stretched.

use std::fmt;

use pausegate_wire::{
    json::{Raw, Tree},
    time::Span,
};
use serde::{Deserialize, Serialize};

use super::{Effect, Facts, effects};

const LENGTHS: [Span; 5] = [
    Span::seconds(15 * 60),
    Span::seconds(3600),
    Span::seconds(4 * 3600),
    Span::seconds(8 * 3600),
    Span::seconds(24 * 3600),
];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrantRule {
    pub max: Span,
    #[serde(default = "default_uses")]
    pub uses: u32,
    #[serde(default = "tool_and_args")]
    pub same: Vec<Field>,
}

fn default_uses() -> u32 {
    100
}

fn tool_and_args() -> Vec<Field> {
    vec![Field::Tool, Field::Args(Vec::new())]
}

/// A part of a request that `same` can name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Field {
    Tool,
    Workflow,
    Effects,
    /// The keys that lead to one argument; none for all of them.
    Args(Vec<String>),
    Label(String),
}

impl GrantRule {
    pub fn is_by_effects(&self) -> bool {
        self.same.contains(&Field::Effects)
    }

    /// The lengths to offer, the usual one first. That is the shortest, except that a grant by effects
    /// is meant to last a session.
    pub fn lengths(&self) -> Vec<Span> {
        let shorter = LENGTHS.into_iter().filter(|length| *length < self.max);
        let mut lengths: Vec<_> = shorter.chain([self.max]).collect();
        if self.is_by_effects() {
            lengths.reverse();
        }
        lengths
    }

    /// The values that `same` names, written alike when they are equal. `None` if the request has no
    /// action or lacks one of them, since two requests that both lack a value have nothing in common.
    pub fn values(&self, facts: &Facts<'_>, effects: &[Effect]) -> Option<Vec<Raw>> {
        let values = self.same.iter().map(|field| field.value(facts, effects));
        values
            .collect::<Option<_>>()
            .filter(|_| !facts.tool.is_empty())
    }
}

impl Field {
    pub fn value(&self, facts: &Facts<'_>, effects: &[Effect]) -> Option<Raw> {
        let value = match self {
            Self::Tool => Raw::of(&facts.tool),
            Self::Workflow => Raw::of(&facts.workflow),
            Self::Label(name) => Raw::of(facts.labels.get(name)?),
            Self::Effects => {
                Raw::of(&(Effect::granted(effects)?, effects::project_of(facts.labels)))
            }
            Self::Args(path) => {
                let mut all = facts.args.map_or(Tree::Object(Vec::new()), Raw::tree);
                // The model words a command's description anew each time, and nothing runs it.
                let is_hook = facts.labels.get("via").is_some_and(|via| via == "hook");
                if let Tree::Object(members) = &mut all
                    && path.is_empty()
                    && is_hook
                    && effects::is_shell(facts.tool)
                {
                    members.retain(|member| member.0 != "description");
                }
                let found = path.iter().try_fold(all, |tree, key| match tree {
                    Tree::Object(members) => {
                        Some(members.into_iter().find(|member| member.0 == *key)?.1)
                    }
                    _ => None,
                });
                Raw::of(&found?.sorted())
            }
        };
        // Every half of a surrogate pair is read as this character, so unequal values would match.
        (!value.get().contains(char::REPLACEMENT_CHARACTER)).then_some(value)
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tool => f.write_str("tool"),
            Self::Workflow => f.write_str("workflow"),
            Self::Effects => f.write_str("effects"),
            Self::Args(path) if path.is_empty() => f.write_str("args"),
            Self::Args(path) => write!(f, "args.{}", path.join(".")),
            Self::Label(name) => write!(f, "labels.{name}"),
        }
    }
}

impl From<Field> for String {
    fn from(field: Field) -> Self {
        field.to_string()
    }
}

impl TryFrom<String> for Field {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parts: Vec<_> = text.trim().split('.').collect();
        match parts[..] {
            ["tool"] => Ok(Self::Tool),
            ["workflow"] => Ok(Self::Workflow),
            ["effects"] => Ok(Self::Effects),
            ["args", ref path @ ..] if !path.contains(&"") => {
                Ok(Self::Args(path.iter().map(ToString::to_string).collect()))
            }
            ["labels", ref name @ ..] if !name.concat().is_empty() => {
                Ok(Self::Label(name.join(".")))
            }
            _ => Err(format!(
                "{text:?} is not part of a request: use tool, args, args.NAME, labels.NAME, workflow or effects"
            )),
        }
    }
}
