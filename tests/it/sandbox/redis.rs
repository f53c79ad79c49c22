use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::harness::*;

async fn get(redis: &PrivateRedis, key: &str) -> Option<String> {
    redis.command(&["GET", key]).await.unwrap()
}

#[tokio::test]
async fn a_private_redis_has_no_port_and_keeps_its_data_in_a_deep_folder() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("a long name ".repeat(15));
    let mut redis = PrivateRedis::start(&data).await.unwrap();
    let port: (String, u16) = redis.command(&["CONFIG", "GET", "port"]).await.unwrap();
    assert_eq!(port.1, 0);
    let url = redis.url();
    let socket = Path::new(url.strip_prefix("redis+unix://").unwrap());
    let folder = socket.parent().unwrap().metadata().unwrap();
    assert_eq!(folder.permissions().mode() & 0o777, 0o700);

    redis.command::<()>(&["SET", "k", "v"]).await.unwrap();
    redis.stop().await.unwrap();
    let redis = PrivateRedis::start(&data).await.unwrap();
    assert_eq!(get(&redis, "k").await.as_deref(), Some("v"));
}

#[tokio::test]
async fn a_copied_folder_leaves_the_server_of_the_original_alone() {
    let (first, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let original = PrivateRedis::start(first.path()).await.unwrap();
    original.command::<()>(&["SET", "k", "v"]).await.unwrap();
    std::fs::copy(first.path().join("address"), copy.path().join("address")).unwrap();
    let _other = PrivateRedis::start(copy.path()).await.unwrap();
    assert_eq!(get(&original, "k").await.as_deref(), Some("v"));
}

#[tokio::test]
async fn a_killed_redis_comes_back_with_its_address_arguments_and_data() {
    let dir = tempfile::tempdir().unwrap();
    let redis = PrivateRedis::start_tcp(dir.path(), &["--hz", "17"]).await;
    let mut redis = redis.unwrap();
    redis.command::<()>(&["SET", "k", "v"]).await.unwrap();
    redis.kill();
    assert!(redis.command::<String>(&["PING"]).await.is_err());
    redis.restart().await.unwrap();
    assert_eq!(get(&redis, "k").await.as_deref(), Some("v"));
    let hz: (String, u16) = redis.command(&["CONFIG", "GET", "hz"]).await.unwrap();
    assert_eq!(hz.1, 17);
}

#[tokio::test]
async fn a_redis_that_cannot_start_says_why() {
    let dir = tempfile::tempdir().unwrap();
    let started = PrivateRedis::start_tcp(dir.path(), &["--no-such-option", "1"]).await;
    let error = started.err().unwrap().to_string();
    assert!(error.contains("no-such-option"), "{error}");
}
