//! What each client sends, read into one shape.

use std::collections::HashMap;

use anyhow::{Context, bail, ensure};
use pausegate_wire::{Outcome, json::Raw, text};

use super::Dialect;

/// Deeper than the service takes by default, and far short of the stack.
const DEEPEST: usize = 256;
/// A longer command or path is left to the card's arguments, which mask before they cut.
const LONGEST_GLIMPSE: usize = 200;

#[derive(Clone)]
pub struct Call {
    pub session: String,
    /// Not every client has one.
    pub id: Option<String>,
    pub tool: String,
    pub args: Raw,
    pub cwd: Option<String>,
}

pub enum Event {
    Before(Call),
    /// With the error, if the tool failed.
    After(Call, Outcome, Option<String>),
    /// With the session, which may yet be taken up again.
    SessionEnd(String),
}

struct Fields(HashMap<String, Raw>);

impl Fields {
    fn of(object: &Raw) -> Option<Self> {
        serde_json::from_str(object.get()).ok().map(Self)
    }

    fn text(&self, name: &str) -> Option<String> {
        let text: String = serde_json::from_str(self.0.get(name)?.get()).ok()?;
        Some(text).filter(|text| !text.is_empty())
    }

    fn required(&self, name: &str) -> anyhow::Result<String> {
        self.text(name)
            .with_context(|| format!("it has no `{name}`"))
    }

    fn object(&self, name: &str) -> Option<Self> {
        Self::of(self.0.get(name)?)
    }

    /// Some clients send the arguments as a string that holds their JSON.
    fn arguments(&self, name: &str) -> anyhow::Result<Raw> {
        let sent = self
            .0
            .get(name)
            .with_context(|| format!("it has no `{name}`"))?;
        let inner = self.text(name).and_then(|text| Raw::parse(&text).ok());
        let args = inner
            .filter(|inner| inner.get().starts_with('{'))
            .unwrap_or(sent.clone());
        check(&args)?;
        Ok(args)
    }
}

fn check(value: &Raw) -> anyhow::Result<()> {
    ensure!(
        !value.nests_deeper_than(DEEPEST),
        "it nests deeper than {DEEPEST} levels"
    );
    match value.tree().repeated_key() {
        Some(key) => bail!("it has the key {:?} twice", text::shortened(key, 60)),
        None => Ok(()),
    }
}

pub fn text_field(object: &Raw, name: &str) -> Option<String> {
    Fields::of(object)?.text(name)
}

impl Event {
    pub fn read(dialect: Dialect, input: &[u8]) -> anyhow::Result<Self> {
        let whole = Raw::parse(&text::decode(input).map_err(anyhow::Error::msg)?)?;
        check(&whole)?;
        let fields = Fields::of(&whole).context("it is not a JSON object")?;
        let name = match dialect {
            // Its events do not say which they are.
            Dialect::Copilot if fields.0.contains_key("toolResult") => "postToolUse".into(),
            Dialect::Copilot if fields.text("error").is_some() => "postToolUseFailure".into(),
            Dialect::Copilot => "preToolUse".into(),
            _ => fields.required("hook_event_name")?,
        };
        if dialect.session_end() == Some(&name) {
            return Ok(Self::SessionEnd(fields.required("session_id")?));
        }
        let call = || Call::read(dialect, &name, &fields);
        let (before, after) = dialect.events();
        let is_narrow = dialect == Dialect::Cursor
            && ["beforeShellExecution", "beforeMCPExecution"].contains(&name.as_str());
        if name == before || is_narrow {
            return Ok(Self::Before(call()?));
        }
        ensure!(
            after.contains(&name.as_str()),
            "{:?} is not one of its tool events: check --client, and the settings against --print-config",
            text::shortened(&name, 60)
        );

        let result = fields
            .object("tool_response")
            .or(fields.object("toolResult"));
        let has_failed = name.ends_with("Failure")
            || result.is_some_and(|result| {
                result.object("error").is_some()
                    || result
                        .text("resultType")
                        .is_some_and(|kind| kind != "success")
            });
        // The rest is the tool's output, which is not ours to store.
        let error = fields.text("error").or(fields.text("error_message"));
        let error = error.and_then(|error| error.lines().next().map(String::from));
        Ok(match has_failed {
            true => Self::After(
                call()?,
                Outcome::Failed,
                error.filter(|line| line.len() <= LONGEST_GLIMPSE),
            ),
            false => Self::After(call()?, Outcome::Ran, None),
        })
    }
}

impl Call {
    fn read(dialect: Dialect, event: &str, fields: &Fields) -> anyhow::Result<Self> {
        let (session, tool, args) = match dialect {
            Dialect::Copilot => ("sessionId", "toolName", "toolArgs"),
            Dialect::Cursor => ("conversation_id", "tool_name", "tool_input"),
            _ => ("session_id", "tool_name", "tool_input"),
        };
        let (tool, args) = match event {
            "beforeShellExecution" => {
                let args = serde_json::json!({"command": fields.required("command")?});
                ("Shell".into(), Raw::of(&args))
            }
            _ => (fields.required(tool)?, fields.arguments(args)?),
        };
        Ok(Self {
            session: fields.required(session)?,
            id: fields.text("tool_use_id"),
            tool,
            args,
            cwd: fields.text("cwd"),
        })
    }

    /// It never takes the model's own description, which could say anything.
    pub fn summary(&self, dialect: Dialect) -> String {
        let glimpse = ["command", "file_path", "path", "url"].into_iter();
        let glimpse = Fields::of(&self.args)
            .and_then(|args| glimpse.filter_map(|name| args.text(name)).next());
        let is_short = |text: &String| text.len() <= LONGEST_GLIMPSE && !text.contains('\n');
        // What an MCP tool does with such a field is not known.
        let glimpse = glimpse
            .filter(is_short)
            .filter(|_| !self.tool.to_lowercase().starts_with("mcp"));
        let glimpse = glimpse.map_or(String::new(), |text| format!(": {text}"));
        format!("{} wants to use {}{glimpse}", dialect.title(), self.tool)
    }
}
