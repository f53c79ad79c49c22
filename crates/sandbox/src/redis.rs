//! A Redis child process that keeps its append-only file in a folder of our choosing.
//!
//! The child's output is a locked log file in that folder. The lock lasts as long as the child,
//! even if we are killed, so two servers never write to one append-only file.

use std::{
    fs::{self, File, Permissions, TryLockError},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use redis::{AsyncConnectionConfig, FromRedisValue};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(15);
const LOG: &str = "redis.log";
const CONFIG: &str = "redis.conf";
/// Says where the socket is, so that the next start can stop a server that we left behind.
const ADDRESS: &str = "address";
const SOCKET: &str = "redis.sock";
/// A socket's whole path must fit in 104 bytes on macOS.
const LONGEST_TEMP_DIR: usize = 64;
const NOT_INSTALLED: &str = "neither redis-server nor valkey-server is on PATH. Install one: \
    `sudo apt install redis-server`, `sudo dnf install valkey` or `brew install redis`";

enum Endpoint {
    /// A socket in this folder, which only its owner can enter.
    Socket(TempDir),
    Port(u16),
}

/// A running `redis-server` or `valkey-server`, killed on drop.
pub struct PrivateRedis {
    child: Option<Child>,
    dir: PathBuf,
    endpoint: Endpoint,
    extra_args: Vec<String>,
}

impl PrivateRedis {
    /// Starts a server that only this user can reach. One that an earlier run left on the same
    /// folder is stopped first, so the caller must own the folder.
    pub async fn start(dir: &Path) -> Result<Self> {
        let mut redis = Self::new(dir, Endpoint::Socket(socket_dir()?), &[])?;
        redis.stop_leftover().await;
        fs::write(redis.dir.join(ADDRESS), redis.url())?;
        redis.restart().await?;
        Ok(redis)
    }

    /// For tests: starts a server on a free loopback port, with no password. A `redis.conf` in
    /// `dir` is read first, and `extra_args` last.
    pub async fn start_tcp(dir: &Path, extra_args: &[&str]) -> Result<Self> {
        let mut tries_left = 3;
        loop {
            let mut redis = Self::new(dir, Endpoint::Port(super::free_port()?), extra_args)?;
            match redis.restart().await {
                Err(error) if tries_left > 0 && error.to_string().contains("already in use") => {
                    tries_left -= 1;
                }
                result => return result.map(|()| redis),
            }
        }
    }

    fn new(dir: &Path, endpoint: Endpoint, extra_args: &[&str]) -> Result<Self> {
        fs::create_dir_all(dir)
            .and_then(|()| fs::set_permissions(dir, Permissions::from_mode(0o700)))
            .with_context(|| format!("cannot create {}", dir.display()))?;
        Ok(Self {
            child: None,
            dir: dir.canonicalize()?,
            endpoint,
            extra_args: extra_args.iter().map(|arg| (*arg).to_owned()).collect(),
        })
    }

    pub fn url(&self) -> String {
        match &self.endpoint {
            Endpoint::Socket(dir) => format!("redis+unix://{}", dir.path().join(SOCKET).display()),
            Endpoint::Port(port) => format!("redis://127.0.0.1:{port}"),
        }
    }

    /// The port of a server from [`Self::start_tcp`].
    pub fn port(&self) -> Option<u16> {
        match self.endpoint {
            Endpoint::Socket(_) => None,
            Endpoint::Port(port) => Some(port),
        }
    }

    /// The process id, while the server runs.
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    /// Runs one command on a connection of its own.
    pub async fn command<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> Result<T> {
        query(&self.url(), words).await
    }

    /// Asks the server to flush its data and exit, and waits until it has.
    pub async fn stop(&mut self) -> Result<()> {
        let Some(child) = &mut self.child else {
            return Ok(());
        };
        if child.try_wait()?.is_none() {
            kill_process(Pid::from_child(child), Signal::TERM)?;
        }
        let started = Instant::now();
        while child.try_wait()?.is_none() && started.elapsed() < PATIENCE {
            tokio::time::sleep(POLL).await;
        }
        self.kill();
        Ok(())
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Starts the server again with the same address and data, killing it first if it runs.
    pub async fn restart(&mut self) -> Result<()> {
        self.kill();
        let log = self.lock_log().await?;
        let child = self.child.insert(self.spawn(log)?);
        let started = Instant::now();
        loop {
            let exited = child.try_wait()?.is_some();
            let log = String::from_utf8_lossy(&fs::read(self.dir.join(LOG))?).into_owned();
            if exited || started.elapsed() > PATIENCE {
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(6)..].join("\n");
                bail!("Redis did not start in {}:\n{tail}", self.dir.display());
            }
            let log = log.to_lowercase();
            if log.contains("ready to accept connections") || log.contains("sentinel id is") {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }

    fn spawn(&self, log: File) -> Result<Child> {
        let config = self.dir.join(CONFIG);
        let mut command = Command::new(find_server()?);
        command
            .args((self.port().is_some() && config.exists()).then_some(config))
            .args([
                "--appendonly",
                "yes",
                "--appendfsync",
                "always",
                "--save",
                "",
            ])
            .current_dir(&self.dir)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        match &self.endpoint {
            Endpoint::Socket(dir) => command
                .args(["--port", "0", "--unixsocketperm", "700", "--unixsocket"])
                .arg(dir.path().join(SOCKET))
                // Ctrl-C must not stop Redis before the service has finished with it.
                .process_group(0),
            Endpoint::Port(port) => {
                command.args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            }
        };
        command.args(&self.extra_args);
        command.spawn().context("cannot start Redis")
    }

    async fn lock_log(&self) -> Result<File> {
        let path = self.dir.join(LOG);
        let log = File::options().create(true).append(true).open(&path)?;
        let started = Instant::now();
        loop {
            match log.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) if started.elapsed() > PATIENCE / 4 => bail!(
                    "another Redis still uses {}. Stop it; each line of {} starts with its process id",
                    self.dir.display(),
                    path.display()
                ),
                Err(TryLockError::WouldBlock) => tokio::time::sleep(POLL).await,
            }
        }
        log.set_len(0)?;
        Ok(log)
    }

    async fn stop_leftover(&self) {
        let Ok(url) = fs::read_to_string(self.dir.join(ADDRESS)) else {
            return;
        };
        let Some(socket) = url.strip_prefix("redis+unix://").map(Path::new) else {
            return;
        };
        // A copy of a folder names the server of the original, which is not ours to stop.
        let answer = query::<(String, String)>(&url, &["CONFIG", "GET", "dir"]).await;
        if answer.is_ok_and(|(_, dir)| Path::new(&dir) == self.dir) {
            // It exits without a reply; `lock_log` waits for that.
            let _ = query::<()>(&url, &["SHUTDOWN"]).await;
            let _ = socket.parent().map(fs::remove_dir);
        }
    }
}

impl Drop for PrivateRedis {
    fn drop(&mut self) {
        self.kill();
    }
}

async fn query<T: FromRedisValue>(url: &str, words: &[impl AsRef<[u8]>]) -> Result<T> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(Some(PATIENCE));
    let mut connection = redis::Client::open(url)?
        .get_multiplexed_async_connection_with_config(&config)
        .await?;
    let mut command = redis::Cmd::new();
    let words: Vec<&[u8]> = words.iter().map(AsRef::as_ref).collect();
    Ok(command.arg(words).query_async(&mut connection).await?)
}

fn find_server() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = ["redis-server", "valkey-server"]
        .into_iter()
        .flat_map(|name| std::env::split_paths(&path).map(move |dir| dir.join(name)))
        .find(|program| program.is_file());
    Ok(std::path::absolute(found.context(NOT_INSTALLED)?)?)
}

/// The data folder will not do: its path may be too long, and its file system may have no sockets.
fn socket_dir() -> Result<TempDir> {
    let fits_in_url = |path: &str| {
        let plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
        path.starts_with('/') && path.len() <= LONGEST_TEMP_DIR && path.chars().all(plain)
    };
    let parent = Some(std::env::temp_dir())
        .filter(|dir| dir.to_str().is_some_and(fits_in_url))
        .unwrap_or_else(|| "/tmp".into());
    tempfile::Builder::new()
        .prefix("pausegate-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(&parent)
        .with_context(|| format!("cannot create a folder in {}", parent.display()))
}
