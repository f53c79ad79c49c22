//! The blocks of a message or view, read as a person would read them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// Cheap to clone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Value>", into = "Vec<Value>")]
pub struct Blocks {
    items: Arc<[Value]>,
    text: Arc<str>,
}

impl From<Vec<Value>> for Blocks {
    fn from(mut items: Vec<Value>) -> Self {
        let mut text = String::new();
        for (index, block) in items.iter_mut().enumerate() {
            if let Some(block) = block.as_object_mut() {
                // Slack names the blocks that the app did not.
                let id = block.entry("block_id");
                id.or_insert_with(|| json!(format!("auto{index}")));
            }
            walk(block, &mut |node| {
                let mention = node["user_id"].as_str().map(|id| format!("<@{id}>"));
                if let Some(line) = node["text"].as_str().or(mention.as_deref()) {
                    text.push_str(line);
                    text.push('\n');
                }
            });
        }
        Self {
            items: items.into(),
            text: text.into(),
        }
    }
}

impl From<Blocks> for Vec<Value> {
    fn from(blocks: Blocks) -> Self {
        blocks.items.to_vec()
    }
}

impl Blocks {
    pub(super) fn from_json(blocks: &Value) -> Self {
        blocks.as_array().cloned().unwrap_or_default().into()
    }

    pub fn json(&self) -> &[Value] {
        &self.items
    }

    /// Every piece of text as it was sent, one a line, labels included.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Each button, menu and input, with the id of its block.
    pub fn controls(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.items.iter().flat_map(|block| {
            let block_id = block["block_id"].as_str().unwrap_or_default();
            let listed = block["elements"].as_array().into_iter().flatten();
            listed
                .chain([&block["accessory"], &block["element"]])
                .filter(|element| element["action_id"].is_string())
                .map(move |element| (block_id, element))
        })
    }

    pub fn action_ids(&self) -> Vec<&str> {
        self.controls()
            .filter_map(|(_, control)| control["action_id"].as_str())
            .collect()
    }

    pub(super) fn has_type(&self, kind: &str) -> bool {
        self.items.iter().any(|block| block["type"] == kind)
    }

    /// The first block that is, or holds, one of these types: its index, and the type.
    pub(super) fn find_type<'k>(&self, kinds: &'k [String]) -> Option<(usize, &'k String)> {
        self.items.iter().enumerate().find_map(|(index, block)| {
            let mut found = None;
            walk(block, &mut |node| {
                found = found.or_else(|| kinds.iter().find(|kind| node["type"] == **kind));
            });
            Some((index, found?))
        })
    }

    /// Who Slack would mention: user ids, group ids, `here`, `channel` and `everyone`.
    pub fn mentions(&self) -> Vec<String> {
        let mut found = Vec::new();
        for block in self.items.iter() {
            walk(block, &mut |node| {
                let text = node["text"].as_str().unwrap_or_default();
                if node["type"] == "mrkdwn" || node["type"] == "markdown" {
                    found.extend(mentions_in(text));
                }
                if node["type"] == "mrkdwn" && node["verbatim"] != true {
                    let bare = |name: &&str| text.contains(&format!("@{name}"));
                    found.extend(BROADCASTS.into_iter().filter(bare).map(str::to_owned));
                }
                let typed = ["user_id", "usergroup_id", "range"].map(|key| node[key].as_str());
                found.extend(typed.into_iter().flatten().map(str::to_owned));
            });
        }
        found
    }
}

const BROADCASTS: [&str; 3] = ["here", "channel", "everyone"];

pub(super) fn mentions_in(mrkdwn: &str) -> impl Iterator<Item = String> {
    mrkdwn.split('<').skip(1).filter_map(|rest| {
        let target = rest.split_once('>')?.0.split('|').next()?;
        let broadcast = || Some(target.strip_prefix('!')?).filter(|to| BROADCASTS.contains(to));
        let named = target.strip_prefix('@');
        let named = named.or_else(|| target.strip_prefix("!subteam^"));
        named.or_else(broadcast).map(str::to_owned)
    })
}

/// Visits every object, parents first.
fn walk(node: &Value, visit: &mut impl FnMut(&Value)) {
    match node {
        Value::Object(fields) => {
            visit(node);
            fields.values().for_each(|child| walk(child, visit));
        }
        Value::Array(items) => items.iter().for_each(|child| walk(child, visit)),
        _ => {}
    }
}
