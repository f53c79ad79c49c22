//! The annotations that a server gives its tools. They become labels, and decide nothing here.

use std::collections::HashMap;

use parking_lot::Mutex;
use pausegate_wire::json::Raw;

use super::message::{Fields, fields, text};

/// With the protocol's defaults, which assume the worst.
const HINTS: [(&str, bool); 4] = [
    ("readOnlyHint", false),
    ("destructiveHint", true),
    ("idempotentHint", false),
    ("openWorldHint", true),
];

#[derive(Default)]
pub struct Hints(Mutex<HashMap<String, Fields>>);

impl Hints {
    /// Takes in a response to `tools/list`, which may be one page of several.
    pub fn learn(&self, response: &Fields) {
        let result = fields(response.get("result"));
        let tools = result
            .get("tools")
            .and_then(|tools| serde_json::from_str::<Vec<Raw>>(tools.get()).ok());
        for tool in tools.iter().flatten().map(|tool| fields(Some(tool))) {
            self.0
                .lock()
                .extend(text(tool.get("name")).map(|name| (name, fields(tool.get("annotations")))));
        }
    }

    /// Takes in any message of the server's, in case it says that the tools have changed.
    pub fn notice(&self, message: &Fields) {
        if text(message.get("method")).as_deref() == Some("notifications/tools/list_changed") {
            self.0.lock().clear();
        }
    }

    pub fn labels(&self, tool: &str) -> [(String, String); 4] {
        let known = self.0.lock();
        HINTS.map(|(name, default)| {
            let given = known
                .get(tool)
                .and_then(|hints| hints.get(name)?.get().parse().ok());
            (name.into(), given.unwrap_or(default).to_string())
        })
    }
}
