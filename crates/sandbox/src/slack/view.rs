//! A modal or a Home tab.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::{blocks::Blocks, directory::ids};

/// A modal or a Home tab as it stood at one moment.
#[derive(Clone, Debug, Serialize)]
pub struct View {
    pub id: String,
    pub hash: String,
    pub blocks: Blocks,
    /// The rest of what the app sent: `type`, `title`, `callback_id`, `private_metadata` and so on.
    pub fields: Value,
    /// What the app said was wrong with the last submission, by block id.
    pub errors: BTreeMap<String, String>,
}

impl View {
    pub fn title(&self) -> &str {
        self.fields["title"]["text"].as_str().unwrap_or_default()
    }

    pub fn contains(&self, text: &str) -> bool {
        self.blocks.text().contains(text)
    }

    pub(super) fn to_slack(&self) -> Value {
        let mut view = json!({
            "id": self.id, "hash": self.hash, "blocks": self.blocks, "root_view_id": self.id,
            "team_id": ids::TEAM, "app_installed_team_id": ids::TEAM, "app_id": ids::APP,
            "bot_id": ids::BOT, "private_metadata": "", "callback_id": "", "external_id": "",
            "state": {"values": {}},
        });
        for (key, value) in self.fields.as_object().into_iter().flatten() {
            view[key] = value.clone();
        }
        view
    }
}
