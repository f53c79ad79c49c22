//! Reaching Slack over TLS through tinyproxy, all on loopback.

use std::{fs, net::SocketAddr, process::Command, sync::Arc};

use pausegate_sandbox::free_port;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// A proxy that wants a password, and two ports that will put TLS in front of the stand-in: one for
/// the Web API and one for Socket Mode, so that the proxy's log tells them apart.
struct Network {
    proxy: Process,
    proxy_port: u16,
    fronts: [Arc<TcpListener>; 2],
    dir: TempDir,
}

impl Network {
    async fn start() -> Self {
        let (dir, proxy_port) = (tempfile::tempdir().unwrap(), free_port().unwrap());
        make_certificates(dir.path());
        let config = dir.path().join("tinyproxy.conf");
        let settings = "Listen 127.0.0.1\nLogLevel Connect\nBasicAuth gate s3cretpw\nTimeout 600";
        fs::write(&config, format!("Port {proxy_port}\n{settings}\n")).unwrap();
        let proxy = Process::spawn(Command::new("tinyproxy").arg("-dc").arg(config));
        let connect = async || TcpStream::connect(("127.0.0.1", proxy_port)).await.ok();
        eventually("tinyproxy", connect).await;
        let listen = async || Arc::new(TcpListener::bind("127.0.0.1:0").await.unwrap());
        Self {
            proxy,
            proxy_port,
            fronts: [listen().await, listen().await],
            dir,
        }
    }

    fn addresses(&self) -> [SocketAddr; 2] {
        self.fronts.each_ref().map(|it| it.local_addr().unwrap())
    }

    /// An installation that is not started yet, and trusts the CA in this file.
    async fn app(&self, setup: Setup, password: &str, ca: &str) -> App {
        let [api, socket] = self.addresses();
        let proxy = format!("http://gate:{password}@127.0.0.1:{}", self.proxy_port);
        let setup = setup
            .transport(Transport::Socket)
            .toml(&format!("slack.api_url = 'https://{api}/api'"))
            .env("HTTPS_PROXY", &proxy)
            .env("SSL_CERT_FILE", self.dir.path().join(ca).to_str().unwrap());
        let app = setup.prepare().await;
        app.slack
            .configure(|it| it.tls_front = Some(socket.to_string()));

        let tls = server_tls(self.dir.path(), "node");
        for front in &self.fronts {
            tokio::spawn(terminate_tls(
                front.clone(),
                tls.clone(),
                app.slack.address(),
            ));
        }
        app
    }
}

async fn approve_one(app: &mut App) {
    app.restart(0).await;
    let (id, card) = ask(app, json!({})).await;
    app.click(ALICE, &card, "approve").await;
    app.wait_status(&id, "approved").await;
    app.closed_card(&id).await;
}

#[tokio::test]
async fn the_web_api_and_socket_mode_go_through_the_proxy() {
    let network = Network::start().await;
    let mut app = network.app(App::setup(), "s3cretpw", "ca.pem").await;
    approve_one(&mut app).await;
    for address in network.addresses() {
        network
            .proxy
            .wait_stdout(&format!("CONNECT {address}"))
            .await;
    }
    let report = doctor(&app).await.expect(0).stdout;
    assert_says(
        &report,
        &[&format!("go through 127.0.0.1:{}", network.proxy_port)],
    );
    assert!(!report.contains("s3cretpw") && !app.log().contains("s3cretpw"));
}

#[tokio::test]
async fn no_proxy_exempts_a_host() {
    let network = Network::start().await;
    let setup = App::setup().env("NO_PROXY", "example.com,127.0.0.1");
    approve_one(&mut network.app(setup, "wrong", "ca.pem").await).await;
    assert!(!network.proxy.stdout().contains("CONNECT 127"));
}

#[tokio::test]
async fn a_proxy_that_refuses_is_named_without_its_password() {
    let network = Network::start().await;
    let app = network.app(App::setup(), "wr0ngpw", "ca.pem").await;
    let report = doctor(&app).await.expect(1).stdout;
    assert_says(&report, &["FAIL  bot token", "through the proxy 127.0.0.1"]);
    assert!(!report.contains("wr0ngpw"));
    assert!(app.slack.calls("auth.test").is_empty());
}

#[tokio::test]
async fn a_private_ca_is_named_as_the_cause() {
    let network = Network::start().await;
    let mut app = network.app(App::setup(), "s3cretpw", "other-ca.pem").await;
    assert_says(
        &doctor(&app).await.expect(1).stdout,
        &["private CA", "SSL_CERT_FILE"],
    );
    app.spawn(0);
    assert_says(&app.wait_log("Slack is not usable").await, &["private CA"]);
}
