//! The service's log on standard error: JSON lines for programs, or text for people.
//!
//! The text format is ours. The library's would let an agent's text start a line or pose as a field,
//! and it repeats a pause's id for the event and for its span.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
};

use jiff::{Timestamp, tz::TimeZone};
use pausegate_wire::text::{escape_hidden_in_json, one_line, visible};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{
    EnvFilter, Layer,
    field::RecordFields,
    filter::filter_fn,
    fmt::{FmtContext, FormatEvent, FormatFields, FormattedFields, format::Writer},
    layer::SubscriberExt,
    registry::LookupSpan,
    util::SubscriberInitExt,
};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    /// One line of text for each event, for people.
    Text,
    /// One JSON object for each event, for programs.
    Json,
}

impl LogFormat {
    /// Text on a terminal, and JSON anywhere else.
    pub fn detect() -> Self {
        match io::stderr().is_terminal() {
            true => Self::Text,
            false => Self::Json,
        }
    }
}

/// `RUST_LOG` overrides `level`.
pub fn start(level: &str, format: LogFormat) {
    let wanted = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    // Libraries log tokens, tickets and whole payloads when asked for detail.
    let ours = filter_fn(|line| line.target().starts_with("pausegate"));
    let mut lines = tracing_subscriber::fmt::layer();
    // On a terminal the library's default applies, which honours NO_COLOR.
    if !io::stderr().is_terminal() {
        lines.set_ansi(false);
    }
    let lines = match format {
        LogFormat::Text => lines
            .with_writer(io::stderr)
            .fmt_fields(Text)
            .event_format(Text)
            .boxed(),
        LogFormat::Json => lines
            .with_writer(|| EscapedJson(io::stderr()))
            .with_target(false)
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
    };
    let _ = tracing_subscriber::registry()
        .with(wanted)
        .with(ours)
        .with(lines)
        .try_init();
}

/// JSON lets C1 controls and bidi marks stand unescaped, and people read JSON logs in terminals too.
struct EscapedJson<W>(W);

impl<W: Write> Write for EscapedJson<W> {
    /// The layer writes each line whole, so no character is split between two calls.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(bytes);
        match visible(&line) == line {
            true => self.0.write_all(bytes)?,
            false => self.0.write_all(escape_hidden_in_json(&line).as_bytes())?,
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Writes the local time, the level, the message and then `name=value` for each field.
struct Text;

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, Text> for Text {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, Text>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        let (colour, reset) = match level {
            Level::ERROR if line.has_ansi_escapes() => ("\x1b[31m", "\x1b[0m"),
            Level::WARN if line.has_ansi_escapes() => ("\x1b[33m", "\x1b[0m"),
            _ => ("", ""),
        };
        let now = Timestamp::now().to_zoned_datetime(TimeZone::system());
        write!(line, "{} {colour}{level:<5}{reset} ", now.strftime("%F %T"))?;
        let mut parts = Parts::default();
        event.record(&mut parts);
        for span in context.event_scope().into_iter().flatten() {
            if let Some(kept) = span.extensions().get::<FormattedFields<Text>>() {
                kept.lines().for_each(|field| parts.add(field.into()));
            }
        }
        line.write_str(&parts.message)?;
        for field in parts.fields {
            write!(line, " {field}")?;
        }
        writeln!(line)
    }
}

/// Keeps a span's fields, one on each line, for the events inside it.
impl<'w> FormatFields<'w> for Text {
    fn format_fields<R: RecordFields>(&self, mut line: Writer<'w>, fields: R) -> fmt::Result {
        let mut parts = Parts::default();
        fields.record(&mut parts);
        line.write_str(&parts.fields.join("\n"))
    }
}

#[derive(Default)]
struct Parts {
    message: String,
    fields: Vec<String>,
}

impl Parts {
    /// An event and its span often name the same pause, which is shown once.
    fn add(&mut self, field: String) {
        if !self.fields.contains(&field) {
            self.fields.push(field);
        }
    }
}

impl Visit for Parts {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = one_line(value),
            name => self.add(format!("{name}={}", field_value(value))),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// Quotes and escapes a value. It may contain an agent's text, which must not be able to start a
/// line, control the terminal or pose as another field.
fn field_value(value: &str) -> String {
    let needs_quotes = |c: char| c.is_whitespace() || matches!(c, '"' | '=' | '\\');
    match value.is_empty() || value.contains(needs_quotes) {
        true => {
            let escaped = value.replace('\\', r"\\").replace('"', "\\\"");
            format!("\"{}\"", one_line(&escaped))
        }
        false => one_line(value),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_leave_its_field() {
        for (value, shown) in [
            ("billing", "billing"),
            ("", r#""""#),
            ("a actor=U01ALICE", r#""a actor=U01ALICE""#),
            (r#"a\" actor=x"#, r#""a\\\" actor=x""#),
            ("a\nINFO pause.approved", r#""a\nINFO pause.approved""#),
            ("\x1b[2J\u{9b}\u{202E}", "[U+001B][2J[U+009B][U+202E]"),
        ] {
            assert_eq!(field_value(value), shown);
        }
    }

    #[test]
    fn a_json_line_keeps_its_value_and_has_no_hidden_characters() {
        let mut output = EscapedJson(Vec::new());
        let line = "{\"error\":\"é\u{9b}2J\u{202E}\"}\n";
        output.write_all(line.as_bytes()).unwrap();
        let written = String::from_utf8(output.0).unwrap();
        assert_eq!(written, "{\"error\":\"é\\u009b2J\\u202e\"}\n");
    }
}
