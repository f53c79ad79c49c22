//! Starting, stopping and reconfiguring an installation.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use pausegate::{config::Config, store::Store};
use pausegate_sandbox::{
    free_port,
    slack::{Options, Settings},
};
use tempfile::TempDir;

use super::{
    Client, Output, PATIENCE, PrivateRedis, Process, Setup, Signal, StandIn, Transport, keys,
    process::command_for,
};

const LOG_LINES_SHOWN: usize = 150;

struct Replica {
    port: u16,
    /// Each time it ran; the last may still be running.
    runs: Vec<Process>,
}

pub struct App {
    // Fields drop in this order: the servers go before what they use.
    replicas: Vec<Replica>,
    pub slack: StandIn,
    redis: Option<PrivateRedis>,
    setup: Setup,
    client: Client,
    malformed_calls_allowed: bool,
    dir: TempDir,
}

impl App {
    /// One replica with the default config.
    pub async fn start() -> Self {
        Self::setup().start().await
    }

    pub fn setup() -> Setup {
        Setup::default()
    }

    pub(super) async fn prepare(setup: Setup) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut redis = None;
        if !setup.has("redis", "url") {
            let args: Vec<_> = setup.redis_args.iter().map(String::as_str).collect();
            let data = dir.path().join("redis");
            redis = Some(PrivateRedis::start_tcp(&data, &args).await.unwrap());
        }
        let options = Options {
            // Slack's three seconds would fail tests on a busy machine.
            settings: Settings {
                transport: setup.transport,
                ack_timeout: PATIENCE,
                trigger_lifetime: PATIENCE,
                patience: PATIENCE,
                ..Settings::default()
            },
            ..Options::default()
        };
        let new_replica = |_| Replica {
            port: free_port().unwrap(),
            runs: Vec::new(),
        };
        let mut app = Self {
            replicas: (0..setup.replicas).map(new_replica).collect(),
            slack: StandIn::start(options).await.unwrap(),
            redis,
            setup,
            client: Client::new(Vec::new()),
            malformed_calls_allowed: false,
            dir,
        };
        app.settle_addresses();
        app
    }

    pub fn replica_count(&self) -> usize {
        self.replicas.len()
    }

    /// A replica's address, which a restart keeps.
    pub fn url(&self, replica: usize) -> String {
        format!("http://127.0.0.1:{}", self.replicas[replica].port)
    }

    /// A scratch folder, which holds the config files and is where commands run.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self, replica: usize) -> PathBuf {
        self.dir().join(format!("pausegate-{replica}.toml"))
    }

    /// For raw commands.
    pub fn redis(&self) -> &PrivateRedis {
        self.redis.as_ref().expect("the test brought its own Redis")
    }

    /// For `kill`, `stop` and `restart`.
    pub fn redis_mut(&mut self) -> &mut PrivateRedis {
        self.redis.as_mut().expect("the test brought its own Redis")
    }

    /// The first replica's store, for what no route can set up.
    pub fn store(&self) -> Store {
        Store::new(&Config::load(&self.config_path(0)).unwrap()).unwrap()
    }

    pub fn anonymous(&self) -> Client {
        self.client.clone()
    }

    /// A client for the key with this name.
    pub fn key(&self, name: &str) -> Client {
        self.client.bearer(&keys::token(name))
    }

    /// Starts a replica, after `kill -9` if it is running, and waits until it takes clicks.
    pub async fn restart(&mut self, replica: usize) {
        self.kill(replica);
        let is_first_run = self.replicas[replica].runs.is_empty();
        while self
            .spawn(replica)
            .find_stderr(0, "\"listening\"")
            .await
            .is_none()
        {
            let log = self.process(replica).stderr();
            let lost_its_port = is_first_run && log.contains("in use");
            assert!(
                lost_its_port && self.replicas[replica].runs.len() < 4,
                "the server did not start"
            );
            self.replicas[replica].port = free_port().unwrap();
            self.settle_addresses();
        }
        self.slack.set_app_url(replica, &self.url(replica));
        if self.setup.transport == Transport::Socket && !self.setup.has("slack", "app_token") {
            self.slack.wait_socket(replica).await.unwrap();
        }
    }

    /// Starts a replica and waits for nothing, for a start that is meant to go badly.
    pub fn spawn(&mut self, replica: usize) -> &mut Process {
        let mut command = self.command(&["serve", "--config"]);
        let process = Process::spawn(command.arg(self.config_path(replica)));
        self.replicas[replica].runs.push(process);
        self.process(replica)
    }

    /// Starts the first replica, which must exit with 1, and gives what it said.
    pub async fn refusal_to_start(&mut self) -> String {
        self.spawn(0).finish().await.expect(1).stderr
    }

    /// The latest run of a replica.
    pub fn process(&mut self, replica: usize) -> &mut Process {
        let latest = self.replicas[replica].runs.last_mut();
        latest.expect("the replica was started")
    }

    /// `kill -9`.
    pub fn kill(&mut self, replica: usize) {
        let runs = &mut self.replicas[replica].runs;
        runs.iter_mut().for_each(Process::kill);
        self.slack.forget_replica(replica);
    }

    /// SIGTERM, and waits for the exit.
    pub async fn terminate(&mut self, replica: usize) -> Output {
        self.process(replica).signal(Signal::TERM);
        let output = self.process(replica).finish().await;
        self.slack.forget_replica(replica);
        output
    }

    /// Rewrites the config files, and sends no signal.
    pub fn rewrite_config(&mut self, edit: impl FnOnce(Setup) -> Setup) {
        self.setup = edit(self.setup.clone());
        self.write_configs();
    }

    /// Rewrites the config, sends SIGHUP, and waits until each running replica has taken it or
    /// refused it. Gives the log line that says which.
    pub async fn reload(&mut self, edit: impl FnOnce(Setup) -> Setup) -> String {
        let latest = |replica: &Replica| replica.runs.last().map_or(0, Process::stderr_lines);
        let seen: Vec<_> = self.replicas.iter().map(latest).collect();
        self.rewrite_config(edit);
        let mut line = None;
        for (replica, seen) in self.replicas.iter_mut().zip(seen) {
            if let Some(process) = replica.runs.last_mut()
                && process.is_running()
            {
                process.signal(Signal::HUP);
                line = process.find_stderr(seen, "reload").await;
                assert!(line.is_some(), "a replica did not reload");
            }
        }
        line.expect("a replica is running")
    }

    /// All that every replica has logged, in every run.
    pub fn log(&self) -> String {
        let runs = self.replicas.iter().flat_map(|replica| &replica.runs);
        runs.map(Process::stderr).collect()
    }

    /// Waits for a line, old or new, of the first replica's latest run.
    pub async fn wait_log(&self, text: &str) -> String {
        let latest = self.replicas[0].runs.last();
        latest.expect("it was started").wait_stderr(text).await
    }

    /// Runs `pausegate ARGS` to its end, as the key with this name.
    pub async fn cli(&self, key: &str, args: &[&str]) -> Output {
        let mut process = Process::spawn(&mut self.cli_command(key, args));
        process.finish().await
    }

    /// The same command, to change or to run with [`Process::spawn`].
    pub fn cli_command(&self, key: &str, args: &[&str]) -> Command {
        let mut command = self.command(args);
        command.env("PAUSEGATE_URL", self.url(0));
        command.env("PAUSEGATE_TOKEN", keys::token(key));
        command
    }

    /// Lets the test pass although Slack refused a call as malformed.
    pub fn allow_malformed_slack_calls(&mut self) {
        self.malformed_calls_allowed = true;
    }

    /// `pausegate ARGS`, in the scratch folder.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = command_for(&self.setup.program, args);
        command.current_dir(self.dir()).envs(self.setup.env.clone());
        command
    }

    fn settle_addresses(&mut self) {
        self.client = Client::new((0..self.replica_count()).map(|n| self.url(n)).collect());
        self.write_configs();
    }

    fn write_configs(&self) {
        let redis = self.redis.as_ref().map_or_else(String::new, |it| it.url());
        for (n, replica) in self.replicas.iter().enumerate() {
            // Renamed into place, so that a server never reads half a file.
            let draft = self.dir().join("draft");
            let config = self.setup.render(n, replica.port, &redis, &self.slack);
            fs::write(&draft, config).unwrap();
            fs::rename(draft, self.config_path(n)).unwrap();
        }
    }

    fn print_logs(&self) {
        for (n, replica) in self.replicas.iter().enumerate() {
            let log: String = replica.runs.iter().map(Process::stderr).collect();
            let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
            eprintln!("--- replica {n} ({skipped} earlier lines left out)");
            for line in log.lines().skip(skipped) {
                eprintln!("{line:.1000}");
            }
        }
        for call in self.slack.refused().iter().take(20) {
            let (method, error, detail) = (&call.method, &call.error, &call.detail);
            eprintln!("--- Slack refused {method}: {error:?} {detail}");
        }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return self.print_logs();
        }
        let mut malformed = self.slack.refused();
        malformed.retain(|call| call.is_malformed() && !self.malformed_calls_allowed);
        let panicked = self.log().contains("panicked at");
        if panicked || !malformed.is_empty() {
            self.print_logs();
        }
        assert!(!panicked, "a server panicked");
        assert!(malformed.is_empty(), "malformed Slack calls: {malformed:?}");
    }
}
