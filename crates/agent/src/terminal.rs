//! Standard error, where the commands speak to a person.

use std::{
    fmt::Display,
    io::{self, Write},
};

use pausegate_wire::text::one_line;

/// One line on standard error.
pub fn remark(text: impl Display) {
    let line = format!("pausegate: {}\n", one_line(&text.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}
