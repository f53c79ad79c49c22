//! The coding agents that the hook knows.

use pausegate_wire::time::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    ClaudeCode,
    Codex,
    Gemini,
    Cursor,
    Copilot,
}

impl Dialect {
    pub fn name(self) -> &'static str {
        match self {
            Self::ClaudeCode => "claude-code",
            Self::Codex => "codex",
            Self::Gemini => "gemini",
            Self::Cursor => "cursor",
            Self::Copilot => "copilot",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::ClaudeCode => "Claude Code",
            Self::Codex => "Codex",
            Self::Gemini => "Gemini CLI",
            Self::Cursor => "Cursor",
            Self::Copilot => "Copilot CLI",
        }
    }

    /// Short enough for settings that give no time-out. Cursor does not say what its default is.
    pub fn default_timeout(self) -> Span {
        Span::seconds(match self {
            Self::ClaudeCode | Self::Codex => 9 * 60,
            Self::Gemini => 50,
            Self::Cursor | Self::Copilot => 20,
        })
    }

    pub fn session_end(self) -> Option<&'static str> {
        matches!(self, Self::ClaudeCode | Self::Gemini).then_some("SessionEnd")
    }

    /// The name of its event before a tool, and of those after one.
    pub fn events(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::ClaudeCode => ("PreToolUse", &["PostToolUse", "PostToolUseFailure"]),
            Self::Codex => ("PreToolUse", &["PostToolUse"]),
            Self::Gemini => ("BeforeTool", &["AfterTool"]),
            Self::Cursor | Self::Copilot => ("preToolUse", &["postToolUse", "postToolUseFailure"]),
        }
    }
}
