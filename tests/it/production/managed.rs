//! What managed services do: TLS in front of Redis, announced addresses, tokens that expire, and
//! connections that are closed or led elsewhere. The servers are real, and the services are not.

use std::{
    fs,
    net::SocketAddr,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering},
    },
};

use pausegate::store::Store;
use pausegate_sandbox::free_port;
use tokio::net::{TcpListener, TcpStream};

use super::*;

async fn listen(ip: &str) -> std::io::Result<(Arc<TcpListener>, SocketAddr)> {
    let listener = TcpListener::bind((ip, 0)).await?;
    let address = listener.local_addr()?;
    Ok((Arc::new(listener), address))
}

fn address_of(redis: &PrivateRedis) -> SocketAddr {
    ([127, 0, 0, 1], redis.port().unwrap()).into()
}

/// Makes the certificates, with `named.pem` for `localhost` alone.
fn trusting_our_ca(dir: &Path) -> Setup {
    make_certificates(dir);
    make_leaf(dir, "named", "DNS:localhost");
    App::setup().toml(&format!("redis.ca_file = {:?}", dir.join("ca.pem")))
}

async fn wait_for_subscriber(redis: &PrivateRedis) {
    eventually("the subscription to expiry events", async || {
        let ask = ["PUBSUB", "NUMSUB", "__keyevent@0__:expired"];
        let (_, listeners): (String, u32) = redis.command(&ask).await.unwrap();
        (listeners == 1).then_some(())
    })
    .await;
}

#[tokio::test]
async fn tls_in_front_of_one_server() {
    let dir = tempfile::tempdir().unwrap();
    let setup = trusting_our_ca(dir.path());
    let redis = PrivateRedis::start_tcp(dir.path(), &[]).await.unwrap();
    let (front, address) = listen("127.0.0.1").await.unwrap();
    tokio::spawn(terminate_tls(
        front,
        server_tls(dir.path(), "named"),
        address_of(&redis),
    ));
    let url = format!("rediss://localhost:{}", address.port());
    let app = setup.redis_url(&url).start().await;
    round_trip(&app).await;
    wait_for_subscriber(&redis).await;
}

#[tokio::test]
async fn a_tls_cluster_that_announces_addresses_is_verified_by_its_configured_name() {
    let dir = tempfile::tempdir().unwrap();
    let setup = trusting_our_ca(dir.path());
    let (seed, seed_address) = listen("127.0.0.1").await.unwrap();
    // `localhost` does not lead to this address. macOS does not have it.
    let (owner, announced) = match listen("127.0.0.2").await {
        Ok(other) => other,
        Err(_) => listen("127.0.0.1").await.unwrap(),
    };
    let args = format!(
        "--cluster-enabled yes --cluster-port {} --cluster-announce-ip {} --cluster-announce-port {}",
        free_port().unwrap(),
        announced.ip(),
        announced.port()
    );
    let redis = PrivateRedis::start_tcp(dir.path(), &Vec::from_iter(args.split(' ')))
        .await
        .unwrap();
    redis_line(&redis, "CLUSTER ADDSLOTSRANGE 0 16383").await;
    eventually("the cluster", async || {
        redis_text(&redis, "CLUSTER INFO")
            .await
            .contains("state:ok")
            .then_some(())
    })
    .await;
    let serve = |front: &Arc<TcpListener>, certificate| {
        let tls = server_tls(dir.path(), certificate);
        tokio::spawn(terminate_tls(front.clone(), tls, address_of(&redis)))
    };
    serve(&seed, "named");
    let mut owner_front = serve(&owner, "named");

    let url = format!("rediss://localhost:{}", seed_address.port());
    let app = setup.redis_url(&url).start().await;
    round_trip(&app).await;
    wait_for_subscriber(&redis).await;
    let connected = app.wait_log("connected to Redis").await;
    assert!(
        connected.contains(&announced.port().to_string()),
        "{connected}"
    );

    // A certificate for the announced address will do as well, and one for anything else will not.
    make_leaf(dir.path(), "addressed", &format!("IP:{}", announced.ip()));
    make_leaf(dir.path(), "stranger", "DNS:other.invalid");
    for (certificate, is_taken) in [("addressed", true), ("stranger", false)] {
        owner_front.abort();
        let _ = owner_front.await;
        owner_front = serve(&owner, certificate);
        match app.store().ping().await {
            Ok(()) => assert!(is_taken),
            Err(error) => assert!(
                !is_taken && error.to_string().contains("certificate"),
                "{error}"
            ),
        }
    }
}

/// `config` names a file that holds `content(port, password)`.
async fn follows_a_new_password(config: &str, content: impl Fn(u16, &str) -> String) -> App {
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &[]).await.unwrap();
    let (port, file) = (redis.port().unwrap(), dir.path().join("token"));
    redis_line(
        &redis,
        "ACL SETUSER iam on >first-token allkeys allchannels +@all",
    )
    .await;
    fs::write(&file, content(port, "first-token")).unwrap();
    let setup = App::setup()
        .redis_url(&format!("redis://iam@127.0.0.1:{port}"))
        .toml(&format!("{config} = 'file:{}'", file.display()));
    let mut app = setup.start().await;
    app.wait_ready(true).await;

    redis_line(&redis, "ACL SETUSER iam resetpass >second-token").await;
    redis_line(&redis, "CLIENT KILL USER iam").await;
    app.wait_log("refused the user or password").await;
    app.wait_ready(false).await;
    fs::write(&file, content(port, "second-token")).unwrap();
    app.wait_ready(true).await;
    round_trip(&app).await;
    app.reload(|setup| setup).await;
    assert!(!app.log().contains("second-token"));
    app
}

#[tokio::test]
async fn a_password_file_is_read_for_each_connection() {
    let app = follows_a_new_password("redis.password", |_, token| format!("{token}\n")).await;
    assert!(!app.log().contains("only at a restart"));
}

#[tokio::test]
async fn so_is_the_password_in_a_url_file() {
    let url = |port, token: &str| format!("redis://iam:{token}@127.0.0.1:{port}");
    follows_a_new_password("redis.url", url).await;
}

/// Closes the connection that waits for replicas, as Redis's `timeout` does when it has been idle.
async fn close_the_waiting_connection(redis: &PrivateRedis) {
    let clients = redis_text(redis, "CLIENT LIST").await;
    let waiting = clients
        .lines()
        .find(|it| it.contains(" cmd=wait "))
        .unwrap();
    let id = waiting.split(['=', ' ']).nth(1).unwrap();
    redis_line(redis, &format!("CLIENT KILL ID {id}")).await;
}

/// A store with `min_replicas = 1` that has made a change, and has no workers beside it.
async fn confirming_store(url: &str) -> Store {
    let setup = App::setup().redis_url(url).toml("redis.min_replicas = 1");
    let store = setup.prepare().await.store();
    let is_confirmed = async || store.try_commit().await.ok();
    eventually("the first confirmation", is_confirmed).await;
    store
}

#[tokio::test]
async fn the_first_change_after_an_idle_time_out_is_confirmed() {
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &[]).await.unwrap();
    let _standby = standby_of(&redis, &dir.path().join("standby")).await;
    let store = confirming_store(&redis.url()).await;
    close_the_waiting_connection(&redis).await;
    store.try_commit().await.unwrap();
}

#[tokio::test]
async fn another_server_at_the_same_address_cannot_confirm_a_change() {
    let dir = tempfile::tempdir().unwrap();
    let mut pairs = Vec::new();
    for name in ["old", "new"] {
        let dir = dir.path().join(name);
        let primary = PrivateRedis::start_tcp(&dir, &[]).await.unwrap();
        pairs.push((standby_of(&primary, &dir.join("standby")).await, primary));
    }
    let (old, new) = (&pairs[0].1, &pairs[1].1);
    let leads_to = Arc::new(AtomicU16::new(old.port().unwrap()));
    let ((front, address), target) = (listen("127.0.0.1").await.unwrap(), leads_to.clone());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = front.accept().await {
            let port = target.load(Ordering::SeqCst);
            tokio::spawn(async move {
                let mut redis = TcpStream::connect(("127.0.0.1", port)).await?;
                tokio::io::copy_bidirectional(&mut client, &mut redis).await
            });
        }
    });
    let store = confirming_store(&format!("redis://{address}")).await;

    leads_to.store(new.port().unwrap(), Ordering::SeqCst);
    close_the_waiting_connection(old).await;
    let error = store.try_commit().await.unwrap_err().to_string();
    assert!(error.contains("another server"), "{error}");
}
