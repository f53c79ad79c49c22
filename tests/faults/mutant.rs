//! A copy of the binary with a guard taken out, so that the real one needs no switch for that.

use std::{fs, path::Path, process::Command};

use crate::harness::PROGRAM;

/// The Lua is in the binary as text, so it can be replaced by text that is no longer.
pub fn write(path: &Path, lua: &str, replacement: &str) {
    let mut bytes = fs::read(PROGRAM).unwrap();
    let pattern = regex::bytes::Regex::new(&regex::escape(lua)).unwrap();
    let places: Vec<_> = pattern.find_iter(&bytes).map(|it| it.range()).collect();
    assert!(!places.is_empty(), "the binary has no {lua:?}");
    for place in places {
        let padded = format!("{replacement:width$}", width = lua.len());
        bytes[place].copy_from_slice(padded.as_bytes());
    }
    // A file that this process had open for writing can be "busy" while other tests fork.
    let draft = path.with_extension("draft");
    fs::write(&draft, bytes).unwrap();
    run(Command::new("install").args([&draft, path]));
    if cfg!(target_os = "macos") {
        run(Command::new("codesign").args(["-fs", "-"]).arg(path));
    }
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}
