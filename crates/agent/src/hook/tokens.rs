//! Carries a claim's token from the hook before a tool to the hook after it.
//!
//! The claim is acked by then, so the token can only report an outcome, and only with the key. That
//! is why a failure here is passed over: it costs a line in the card's thread.

use std::{
    fs::{self, DirBuilder},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

use pausegate_wire::{crypto::sha256_hex, json::Raw};

use super::event::Call;

/// A call that the user declined has no event after it.
const KEPT_FOR: Duration = Duration::from_secs(86_400);

pub fn keep(call: &Call, token: &str) {
    if let Some(folder) = folder() {
        let _ = fs::write(folder.join(name(call)), token);
    }
}

pub fn take(call: &Call) -> Option<String> {
    let folder = folder()?;
    let path = folder.join(name(call));
    let token = fs::read_to_string(&path).ok();
    let _ = fs::remove_file(path);
    remove_old(&folder);
    token
}

fn name(call: &Call) -> String {
    let identity = match &call.id {
        Some(id) => Raw::of(id),
        None => Raw::of(&(&call.tool, call.args.tree().sorted())),
    };
    sha256_hex(Raw::of(&(&call.session, identity)).get())
}

/// `None` unless it is this user's alone.
fn folder() -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let path = std::env::temp_dir().join(format!("pausegate-hook-{user}"));
    let _ = DirBuilder::new().mode(0o700).create(&path);
    let found = fs::symlink_metadata(&path).ok()?;
    (found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0).then_some(path)
}

fn remove_old(folder: &Path) {
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        let written = file.metadata().and_then(|found| found.modified());
        if written.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > KEPT_FOR)) {
            let _ = fs::remove_file(file.path());
        }
    }
}
