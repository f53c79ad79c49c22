//! Writing for people and for scripts. All text passes through here, and is made safe on the way.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use comfy_table::{Table, presets};
pub use pausegate_agent::terminal::remark;
pub use pausegate_wire::words::{count, local_time};
use pausegate_wire::{
    json::Raw,
    text::{escape_hidden_in_json, one_line, readable, visible},
};
use serde::Serialize;

use crate::display::layout::Layout;

const TERMINAL_WIDTH: usize = 80;
const LABEL_WIDTH: usize = 11;

#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
struct PipeClosed;

/// A reader that has seen enough, such as `head`, is no failure of ours.
pub fn unless_pipe_closed(ran: anyhow::Result<()>) -> anyhow::Result<()> {
    ran.or_else(|error| error.downcast::<PipeClosed>().map(drop))
}

fn write_line(text: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => PipeClosed.into(),
        _ => anyhow::Error::from(error).context("cannot write the output"),
    })
}

pub fn print(text: &str) -> anyhow::Result<()> {
    write_line(&visible(text))
}

/// Byte for byte, but for a terminal, which gets the same value with hidden characters escaped.
pub fn print_json(json: &str) -> anyhow::Result<()> {
    match io::stdout().is_terminal() {
        true => write_line(&escape_hidden_in_json(json)),
        false => write_line(json),
    }
}

pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    for row in rows {
        table.add_row(row.iter().map(|cell| one_line(cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// Labelled values. Every line of a value is indented, so that none can pass for a label.
#[derive(Default)]
pub struct Fields(Vec<String>);

impl Fields {
    pub fn add(&mut self, label: &str, value: impl Display) {
        self.add_lines(label, &readable(&value.to_string()));
    }

    /// On a terminal we wrap the lines ourselves, so that the rest of one cannot pass for a label.
    pub fn add_layout(&mut self, label: &str, layout: &Layout) {
        let width = match io::stdout().is_terminal() {
            true => TERMINAL_WIDTH - LABEL_WIDTH,
            false => usize::MAX,
        };
        self.add_lines(label, &layout.text(width));
    }

    fn add_lines(&mut self, label: &str, text: &str) {
        let labels = std::iter::once(label).chain(std::iter::repeat(""));
        for (label, line) in labels.zip(text.split('\n')) {
            self.0
                .push(format!("{label:<LABEL_WIDTH$}{line}").trim_end().into());
        }
    }

    pub fn add_each(&mut self, label: &str, values: impl IntoIterator<Item = impl Display>) {
        values.into_iter().for_each(|value| self.add(label, value));
    }

    pub fn text(&self) -> String {
        self.0.join("\n")
    }
}

/// The API's name for a state.
pub fn word(state: impl Serialize) -> String {
    Raw::of(&state).get().trim_matches('"').into()
}
