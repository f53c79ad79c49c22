//! The data folder: who holds it, and the secrets that it keeps from one start to the next.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use pausegate_wire::text;

const SECRETS: &str = "secrets";

pub struct DataFolder {
    path: PathBuf,
    /// The system lets go of it however this process ends.
    _lock: File,
}

impl DataFolder {
    pub fn lock(path: &Path) -> Result<Self> {
        let unusable = || format!("cannot use {}: choose another --data", path.display());
        let is_new = fs::read_dir(path).map_or(true, |mut entries| entries.next().is_none());
        let mut private = DirBuilder::new();
        let private = private.recursive(true).mode(0o700);
        private.create(path.join(SECRETS)).with_context(unusable)?;
        if is_new {
            fs::write(path.join(".gitignore"), "*\n").with_context(unusable)?;
        }
        let lock_path = path.join("dev.lock");
        let lock = File::options().create(true).append(true).open(&lock_path);
        let mut lock = lock.with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
            Err(TryLockError::WouldBlock) => bail!(
                "another `pausegate dev` (process {}) is using {}: stop it, or give this one its \
                 own --data and --listen",
                fs::read_to_string(lock_path).unwrap_or_default().trim(),
                path.display()
            ),
        }
        lock.set_len(0)?;
        writeln!(lock, "{}", std::process::id())?;
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The secret with this name, which is made on first use.
    pub fn secret(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        let path = self.path.join(SECRETS).join(name);
        if !path.exists() {
            self.put_secret(name, &make()?)?;
        }
        let secret = text::read_file(&path).map_err(anyhow::Error::msg)?;
        Ok(secret.trim().to_owned())
    }

    /// Stores a secret, and gives the way for the config to refer to it.
    pub fn put_secret(&self, name: &str, value: &str) -> Result<String> {
        replace_file(&self.path.join(SECRETS).join(name), &format!("{value}\n"))?;
        Ok(format!("file:{SECRETS}/{name}"))
    }

    /// The API token of the key with this name.
    pub fn token(&self, key: &str) -> Result<String> {
        self.secret(key, || {
            Ok(format!("pg_{}", pausegate_sandbox::random_token()))
        })
    }
}

/// Writes a file that only its owner can read, whole or not at all.
pub fn replace_file(path: &Path, content: &str) -> Result<()> {
    let write = || -> Result<()> {
        // Through a link, so that a config kept elsewhere stays linked.
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        draft.write_all(content.as_bytes())?;
        draft.persist(path)?;
        Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
