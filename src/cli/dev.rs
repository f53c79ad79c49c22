//! `pausegate dev`: the service with a private Redis, generated keys and a stand-in for Slack.

mod cast;
mod config;
mod folder;
mod slack;
mod welcome;

use std::{io::IsTerminal, net::SocketAddr, path::PathBuf, process::ExitCode};

use pausegate_sandbox::redis::PrivateRedis;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use self::folder::DataFolder;
use self::slack::Workspace;
use crate::{
    config::Config,
    server::{
        self, listener,
        logs::{self, LogFormat},
    },
};

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the config, the keys and Redis's data.
    #[arg(long, value_name = "DIR", default_value = ".pausegate")]
    data: PathBuf,
    /// The API's address, on loopback. Port 0 picks a free port.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = loopback)]
    listen: SocketAddr,
    /// Print one line of JSON with the addresses and tokens, for scripts.
    #[arg(long)]
    json: bool,
    /// Do not post a sample request.
    #[arg(long)]
    no_sample: bool,
    /// How to write the log [default: text; with --json, json unless on a terminal]
    #[arg(long, value_name = "FORMAT", env = "PAUSEGATE_LOG_FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    slack: slack::Args,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    match text
        .replace("localhost:", "127.0.0.1:")
        .parse::<SocketAddr>()
    {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => Err("dev listens on loopback only: use 127.0.0.1, or run `pausegate serve`"),
        Err(_) => Err("write an address and a port, like 127.0.0.1:8080"),
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let real_slack = args.slack.real()?;
    // A person reads the welcome even through a pipe or an editor's pane, so the log matches it.
    let format = args.log_format.unwrap_or(match args.json {
        true => LogFormat::detect(),
        false => LogFormat::Text,
    });
    // Signed audit checkpoints are long, and would push the addresses off the screen.
    logs::start("info,pausegate::audit_log::worker=warn", format);
    let stop = server::stop_on_signal()?;
    stop_with_terminal(stop.clone())?;
    let folder = DataFolder::lock(&args.data)?;
    let listener = listener::bind(args.listen)
        .map_err(|error| anyhow::anyhow!("{error} with --listen ({})", error.root_cause()))?;
    let workspace = match real_slack {
        Some(real) => real,
        None => args.slack.stand_in(&folder, listener.local_addr()?).await?,
    };
    let mut redis = PrivateRedis::start(&folder.path().join("redis")).await?;
    let served = serve(&args, &folder, &workspace, &redis.url(), listener, stop).await;
    redis.stop().await?;
    served.map(|()| ExitCode::SUCCESS)
}

async fn serve(
    args: &Args,
    folder: &DataFolder,
    workspace: &Workspace,
    redis_url: &str,
    listener: TcpListener,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let address = listener.local_addr()?;
    let path = config::write(folder, address, redis_url, workspace)?;
    let config = Config::load(&path)?;
    if let Some(slack) = workspace.stand_in() {
        cast::adopt(slack, &config);
        let following = cast::follow(slack.clone(), path.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(following));
    }
    let welcome = welcome::greet(args, folder, workspace, address, &path);
    let welcome = async {
        let greeted = stop.run_until_cancelled(welcome).await;
        greeted.transpose().inspect_err(|_| stop.cancel())
    };
    let service = async {
        let _stop_the_welcome_too = stop.clone().drop_guard();
        server::run(config, path.clone(), listener, stop.clone()).await
    };
    let (served, greeted) = tokio::join!(service, welcome);
    served.and(greeted.map(drop))
}

/// The service takes SIGHUP for a reload, so it would outlive a closed terminal, unseen.
fn stop_with_terminal(stop: CancellationToken) -> anyhow::Result<()> {
    if std::io::stdout().is_terminal() {
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hangups.recv().await.is_some() && std::io::stdout().is_terminal() {}
            stop.cancel();
        });
    }
    Ok(())
}
