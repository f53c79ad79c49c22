//! Readers of flags and arguments.

use std::{io::Read, path::Path};

pub use pausegate_agent::flags::name;
use pausegate_wire::{json::Raw, text};
use ulid::Ulid;

pub fn id(text: &str) -> Result<Ulid, String> {
    (text.trim().parse()).map_err(|_| "an id has 26 letters and digits: copy it whole".into())
}

/// JSON itself, `@FILE`, or `@-` for standard input.
pub fn json(argument: &str) -> Result<Raw, String> {
    let source = match argument.strip_prefix('@') {
        Some(path) => file_or_stdin(Path::new(path))?,
        None => argument.into(),
    };
    Raw::parse(&source).map_err(|error| format!("it is not JSON: {error}"))
}

/// `-` is standard input.
pub fn file_or_stdin(path: &Path) -> Result<String, String> {
    if path != Path::new("-") {
        return text::read_file(path);
    }
    let cannot = |why: String| format!("cannot read standard input: {why}");
    let mut bytes = Vec::new();
    (std::io::stdin().read_to_end(&mut bytes)).map_err(|error| cannot(error.to_string()))?;
    text::decode(&bytes).map(String::from).map_err(cannot)
}
