//! TLS, ACL users and cluster mode, against real servers. Sentinel is in the `faults` tests.

use std::collections::BTreeSet;

use pausegate_sandbox::free_port;

use super::*;

#[tokio::test]
async fn tls_with_a_private_ca_and_a_client_certificate() {
    let dir = tempfile::tempdir().unwrap();
    make_certificates(dir.path());
    let port = free_port().unwrap();
    let tls = format!(
        "--tls-port {port} --tls-cert-file node.pem --tls-key-file node.key --tls-ca-cert-file ca.pem"
    );
    let _redis = PrivateRedis::start_tcp(dir.path(), &tls.split(' ').collect::<Vec<_>>())
        .await
        .unwrap();

    let files = |ca: &str| {
        let [ca, cert, key] = [ca, "node.pem", "node.key"].map(|name| dir.path().join(name));
        format!("redis = {{ ca_file = {ca:?}, cert_file = {cert:?}, key_file = {key:?} }}")
    };
    let mut app = App::setup()
        .redis_url(&format!("rediss://127.0.0.1:{port}"))
        .toml(&files("ca.pem"))
        .start()
        .await;
    round_trip(&app).await;

    app.rewrite_config(|setup| setup.toml(&files("other-ca.pem")));
    app.restart(0).await;
    assert!(
        app.wait_log("cannot reach Redis")
            .await
            .contains("certificate")
    );
    app.wait_ready(false).await;
}

#[tokio::test]
async fn the_documented_acl_user_is_enough_and_a_lesser_one_is_told_what_it_lacks() {
    let docs = include_str!("../../../docs/redis.md");
    let rules = docs
        .lines()
        .find_map(|line| line.strip_prefix("ACL SETUSER pausegate "))
        .unwrap();
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &[]).await.unwrap();
    let set_user = async |rules: &str| {
        let words: Vec<_> = ["ACL", "SETUSER", "pausegate"]
            .into_iter()
            .chain(rules.split(' '))
            .collect();
        redis.command::<()>(&words).await.unwrap();
    };
    set_user(rules).await;
    let setup = App::setup().redis_url(&format!(
        "redis://pausegate@127.0.0.1:{}/3",
        redis.port().unwrap()
    ));
    let mut app = setup.toml("redis.password = 'PASSWORD'").start().await;
    round_trip(&app).await;
    app.steer("r", "pause", json!({}))
        .await
        .problem(404, "not_found");
    app.held("r").await;
    app.agent()
        .post("/v1/runs/r/messages", json!({"content": 1}))
        .await
        .expect(201);
    app.steer("r", "resume", json!({})).await.expect(200);
    app.auditor().get("/v1/audit/export").await.expect(200);
    let denials = format!(
        "{:?}",
        redis
            .command::<Vec<redis::Value>>(&["ACL", "LOG"])
            .await
            .unwrap()
    );
    // Neither is needed. Redis 6.2 names whole commands, and refuses the crate's `CLIENT SETINFO`.
    let optional = [r#""config|get""#, r#""config""#, r#""client""#];
    let harmless: usize = (optional.iter().map(|it| denials.matches(it).count())).sum();
    assert_eq!(denials.matches("\"object\"").count(), harmless, "{denials}");

    app.kill(0);
    set_user("-xadd").await;
    assert!(app.refusal_to_start().await.contains("may not run XADD"));
    app.rewrite_config(|setup| setup.toml("redis.password = 'guess'"));
    let refused = app.refusal_to_start().await;
    assert!(
        refused.contains("refused the user or password") && !refused.contains("guess"),
        "{refused}"
    );
}

/// Nodes learn of each other by gossip, and until then ignore a failover without a word.
async fn wait_until_nodes_agree(nodes: &[PrivateRedis]) {
    eventually("the cluster's nodes to agree", async || {
        let mut views = BTreeSet::new();
        for node in nodes {
            if !redis_text(node, "CLUSTER INFO").await.contains("state:ok") {
                return None;
            }
            let table = redis_text(node, "CLUSTER NODES").await;
            let view = table.lines().map(|row| {
                let columns: Vec<_> = row.split(' ').collect();
                let (id, primary, slots) = (columns[0], columns[3], &columns[8..]);
                let epoch = (primary == "-").then_some(columns[6]);
                format!("{id} {primary} {epoch:?} {slots:?}")
            });
            views.insert(view.collect::<BTreeSet<_>>());
        }
        (views.len() == 1).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_cluster_is_followed_through_resharding_and_failover() {
    let dir = tempfile::tempdir().unwrap();
    let (mut nodes, mut buses) = (Vec::new(), Vec::new());
    for n in 0..3 {
        let bus = free_port().unwrap().to_string();
        let args = [
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus,
            "--repl-diskless-sync-delay",
            "0",
        ];
        nodes.push(
            PrivateRedis::start_tcp(&dir.path().join(n.to_string()), &args)
                .await
                .unwrap(),
        );
        buses.push(bus);
    }
    let [seed, owner, spare] = &nodes[..] else {
        unreachable!()
    };
    let slot = redis_text(seed, "CLUSTER KEYSLOT {pausegate}:")
        .await
        .parse::<u16>()
        .unwrap();
    redis_line(owner, &format!("CLUSTER ADDSLOTSRANGE 0 {slot}")).await;
    redis_line(seed, &format!("CLUSTER ADDSLOTSRANGE {} 16383", slot + 1)).await;
    for (n, node) in nodes.iter().enumerate() {
        redis_line(node, &format!("CLUSTER SET-CONFIG-EPOCH {}", n + 1)).await;
    }
    for (from, to) in [(0, 1), (0, 2), (1, 2)] {
        redis_line(
            &nodes[from],
            &format!(
                "CLUSTER MEET 127.0.0.1 {} {}",
                nodes[to].port().unwrap(),
                buses[to]
            ),
        )
        .await;
    }
    let (seed_id, owner_id) = (
        redis_text(seed, "CLUSTER MYID").await,
        redis_text(owner, "CLUSTER MYID").await,
    );
    wait_until_nodes_agree(&nodes).await;
    redis_line(spare, &format!("CLUSTER REPLICATE {seed_id}")).await;

    let app = App::setup().redis_url(&seed.url()).start().await;
    round_trip(&app).await;
    let pending = app.create(json!({"checkpoint": 7})).await;
    app.entry(&pending, "card.posted").await;

    redis_line(
        seed,
        &format!("CLUSTER SETSLOT {slot} IMPORTING {owner_id}"),
    )
    .await;
    redis_line(
        owner,
        &format!("CLUSTER SETSLOT {slot} MIGRATING {seed_id}"),
    )
    .await;
    app.agent()
        .post("/v1/pauses", json!({"run_id": "r", "summary": "s"}))
        .await
        .problem(503, "store_unavailable");
    let keys: Vec<String> = redis::from_redis_value(
        redis_line(owner, &format!("CLUSTER GETKEYSINSLOT {slot} 1000")).await,
    )
    .unwrap();
    redis_line(
        owner,
        &format!(
            "MIGRATE 127.0.0.1 {}  0 30000 KEYS {}",
            seed.port().unwrap(),
            keys.join(" ")
        ),
    )
    .await;
    for node in [seed, owner] {
        redis_line(node, &format!("CLUSTER SETSLOT {slot} NODE {seed_id}")).await;
    }
    app.wait_ready(true).await;
    round_trip(&app).await;

    eventually("the replica to sync", async || {
        redis_text(spare, "INFO replication")
            .await
            .contains("link_status:up")
            .then_some(())
    })
    .await;
    wait_until_nodes_agree(&nodes).await;
    redis_line(spare, "CLUSTER FAILOVER").await;
    eventually("the failover", async || {
        redis_text(seed, "INFO replication")
            .await
            .contains("role:slave")
            .then_some(())
    })
    .await;
    app.wait_ready(true).await;
    app.decide(&pending, "approve").await;
    assert_eq!(app.claim(&pending).await["checkpoint"], 7);
}
