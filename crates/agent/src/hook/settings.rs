//! `--print-config`: the settings that make a client run the hook.

use std::io::Write;

use anyhow::{Context, ensure};
use pausegate_wire::time::Span;
use serde_json::{Map, Value, json};

use super::{Args, Dialect};

const DEFAULT_TIMEOUT: Span = Span::seconds(30 * 60);
/// By how many seconds the client's time-out is longer than the hook's.
const MARGIN: u64 = 30;
/// Blocks too when the program is missing, is killed or cannot start.
const OR_BLOCK: &str = "|| { echo 'Pausegate did not allow this call.' >&2; exit 2; }";

pub fn text(dialect: Dialect, args: &Args) -> anyhow::Result<String> {
    let seconds = args.timeout.unwrap_or(DEFAULT_TIMEOUT).0.as_secs();
    ensure!(
        (1..=86_000).contains(&seconds),
        "--timeout must be from 1s to 23h"
    );
    let command = command(dialect, args, seconds)?;
    let (before, after) = dialect.events();
    let mut hooks = Map::new();
    hooks.insert(
        before.into(),
        entry(
            dialect,
            &format!("{command} {OR_BLOCK}"),
            seconds + MARGIN,
            true,
        ),
    );
    for event in after.iter().copied().chain(dialect.session_end()) {
        hooks.insert(event.into(), entry(dialect, &command, MARGIN, false));
    }

    let (file, advice) = match dialect {
        Dialect::ClaudeCode => ("~/.claude/settings.json", ""),
        Dialect::Codex => (
            "~/.codex/config.toml",
            " Then trust the hook in Codex, which silently skips one that is not trusted.",
        ),
        Dialect::Gemini => ("~/.gemini/settings.json", ""),
        Dialect::Cursor => ("~/.cursor/hooks.json", ""),
        Dialect::Copilot => ("~/.copilot/hooks/pausegate.json", ""),
    };
    let _ = writeln!(
        std::io::stderr(),
        "Add this to {file}, and start {} with an agent key in PAUSEGATE_TOKEN.{advice}",
        dialect.title()
    );
    Ok(match dialect {
        Dialect::Codex => toml::to_string(&json!({"hooks": hooks}))?,
        Dialect::Cursor | Dialect::Copilot => {
            format!("{:#}\n", json!({"version": 1, "hooks": hooks}))
        }
        Dialect::ClaudeCode | Dialect::Gemini => format!("{:#}\n", json!({"hooks": hooks})),
    })
}

/// It leaves the token out, since clients show a hook's command line to the model.
fn command(dialect: Dialect, args: &Args, seconds: u64) -> anyhow::Result<String> {
    let program = std::env::current_exe()?.into_os_string().into_string().ok();
    let mut words = vec![
        program.context("this program's path is not UTF-8")?,
        "hook".into(),
    ];
    let mut url = url::Url::parse(args.connection.url.trim()).context("--url is not a URL")?;
    let _ = (url.set_username(""), url.set_password(None));
    let mut flags = vec![
        ("--client", dialect.name().to_owned()),
        ("--url", url.as_str().trim_end_matches('/').to_owned()),
        ("--timeout", format!("{seconds}s")),
    ];
    let asker = &args.asker;
    flags.extend(asker.workflow.clone().map(|name| ("--workflow", name)));
    flags.extend(
        asker
            .requester
            .clone()
            .map(|person| ("--requester", person)),
    );
    flags.extend(
        asker
            .labels
            .iter()
            .map(|(name, value)| ("--label", format!("{name}={value}"))),
    );
    words.extend(
        flags
            .into_iter()
            .flat_map(|(flag, value)| [flag.to_owned(), value]),
    );
    Ok(shlex::try_join(words.iter().map(String::as_str))?)
}

fn entry(dialect: Dialect, command: &str, seconds: u64, is_gate: bool) -> Value {
    let mut handler = match dialect {
        Dialect::Gemini => {
            json!({"type": "command", "command": command, "timeout": seconds * 1000})
        }
        Dialect::Cursor => json!({"command": command, "timeout": seconds}),
        Dialect::Copilot => json!({"type": "command", "bash": command, "timeoutSec": seconds}),
        _ => json!({"type": "command", "command": command, "timeout": seconds}),
    };
    match dialect {
        Dialect::ClaudeCode | Dialect::Codex if is_gate => handler["onFailure"] = "block".into(),
        Dialect::Cursor if is_gate => handler["failClosed"] = true.into(),
        _ => {}
    }
    match dialect {
        Dialect::Cursor | Dialect::Copilot => json!([handler]),
        _ => json!([{"matcher": "*", "hooks": [handler]}]),
    }
}
