//! The config that a test's servers run with.

use std::{path::PathBuf, process::Command};

use pausegate_sandbox::slack::{StandIn, Transport};
use toml::{Table, Value};

use super::App;

/// The names of the default keys, and their tokens.
pub mod keys {
    pub const AGENT: &str = "etl-agent";
    pub const OTHER_AGENT: &str = "other-agent";
    /// Decides as Alice.
    pub const OPERATOR: &str = "alice-ops";
    /// Has no `slack_user`.
    pub const UNBOUND_OPERATOR: &str = "ops";
    pub const AUDITOR: &str = "auditor";

    pub fn token(name: &str) -> String {
        format!("test-token-0123456789abcdef-{name}")
    }
}

const BASE: &str = r#"
    signing_key = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc="

    # The default would fail tests on a machine that stalls.
    [redis]
    timeout = 20

    [slack]
    post_interval = 0

    [[routes]]
    name = "default"
    channel = "C0APPROVALS"
    approvers = ["U01ALICE", "U02BOB"]
"#;

/// Built by [`App::setup`].
#[derive(Clone)]
pub struct Setup {
    config: Table,
    pub(super) transport: Transport,
    pub(super) replicas: usize,
    pub(super) redis_args: Vec<String>,
    pub(super) env: Vec<(String, String)>,
    pub(super) program: PathBuf,
}

impl Default for Setup {
    fn default() -> Self {
        let setup = Self {
            config: parse(BASE),
            transport: Transport::Http,
            replicas: 1,
            redis_args: Vec::new(),
            env: Vec::new(),
            // The variable points the tests at another build, such as an earlier release.
            program: std::env::var_os("PAUSEGATE_BIN").map_or(super::PROGRAM.into(), PathBuf::from),
        };
        setup
            .key(keys::AGENT, "agent", None)
            .key(keys::OTHER_AGENT, "agent", None)
            .key(keys::OPERATOR, "operator", Some(super::ALICE))
            .key(keys::UNBOUND_OPERATOR, "operator", None)
            .key(keys::AUDITOR, "auditor", None)
    }
}

impl Setup {
    /// Replaces the routes with these `[[routes]]`. The default one is `default`: Alice or Bob, in
    /// `APPROVALS`.
    pub fn routes(self, toml: &str) -> Self {
        self.without("routes").toml(toml)
    }

    /// Merges in any TOML: top-level keys, `[redis]`, `[slack]`, `[limits]`, `[[targets]]` and so
    /// on. Arrays of tables grow, and other values are replaced.
    pub fn toml(mut self, toml: &str) -> Self {
        merge(&mut self.config, parse(toml));
        self
    }

    /// Takes out a top-level key or table, such as `targets`.
    pub fn without(mut self, key: &str) -> Self {
        self.config.remove(key);
        self
    }

    /// Adds a key; [`App::key`] gives a client for it.
    pub fn key(self, name: &str, role: &str, slack_user: Option<&str>) -> Self {
        let token = keys::token(name);
        let user = slack_user.map_or_else(String::new, |id| format!("slack_user = {id:?}"));
        self.toml(&format!(
            "[[keys]]\nname = {name:?}\nrole = {role:?}\ntoken = {token:?}\n{user}"
        ))
    }

    pub fn transport(mut self, transport: Transport) -> Self {
        self.transport = transport;
        self
    }

    pub fn replicas(mut self, count: usize) -> Self {
        self.replicas = count;
        self
    }

    /// Uses this Redis, and starts none.
    pub fn redis_url(self, url: &str) -> Self {
        self.toml(&format!("redis.url = {url:?}"))
    }

    /// More arguments for `redis-server`.
    pub fn redis_args(mut self, args: &[&str]) -> Self {
        self.redis_args = args.iter().map(ToString::to_string).collect();
        self
    }

    /// An environment variable for the servers and for [`App::cli`].
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Runs this in place of the binary under test.
    pub fn program(mut self, program: PathBuf) -> Self {
        self.program = program;
        self
    }

    pub fn runs_the_real_program(&self) -> bool {
        self.program.as_os_str() == super::PROGRAM
    }

    fn runs_release_0_1(&self) -> bool {
        let version = || Command::new(&self.program).arg("--version").output();
        !self.runs_the_real_program()
            && version().is_ok_and(|said| String::from_utf8_lossy(&said.stdout).contains(" 0.1."))
    }

    pub async fn start(self) -> App {
        let mut app = self.prepare().await;
        for replica in 0..app.replica_count() {
            app.restart(replica).await;
        }
        app
    }

    /// Starts Redis and Slack and writes the config, but leaves the servers to [`App::restart`].
    pub async fn prepare(self) -> App {
        App::prepare(self).await
    }

    pub(super) fn has(&self, table: &str, key: &str) -> bool {
        let table = self.config.get(table);
        table.is_some_and(|table| table.get(key).is_some())
    }

    /// The config file of one replica.
    pub(super) fn render(&self, replica: usize, port: u16, redis: &str, slack: &StandIn) -> String {
        let credentials = slack.credentials();
        let inbound = match self.transport {
            Transport::Http => format!("signing_secret = {:?}", credentials.signing_secret),
            Transport::Socket => format!("app_token = {:?}", credentials.app_token(replica)),
        };
        let mut config = parse(&format!(
            "listen = '127.0.0.1:{port}'\nredis.url = {redis:?}\n\
             [slack]\napi_url = {:?}\nbot_token = {:?}\n{inbound}",
            slack.api_url(),
            credentials.bot_token,
        ));
        // Its calls to Slack would use up the faults, and spoil the counts, of tests about other
        // things. Release 0.1 does not know the key.
        if !self.runs_release_0_1() {
            merge(&mut config, parse("slack.remember_for = 0"));
        }
        merge(&mut config, self.config.clone());
        config.to_string()
    }
}

fn parse(toml: &str) -> Table {
    let table = toml.parse();
    table.unwrap_or_else(|error| panic!("the test's TOML is not valid: {error}"))
}

fn merge(into: &mut Table, from: Table) {
    for (key, new) in from {
        match (into.get_mut(&key), new) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) if new.iter().any(Value::is_table) => {
                old.extend(new);
            }
            (_, new) => drop(into.insert(key, new)),
        }
    }
}
