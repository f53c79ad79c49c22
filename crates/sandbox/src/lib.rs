//! The stand-ins for Slack and for a sign-in provider, and the private Redis, for `dev` and the tests.

mod page;
pub mod provider;
pub mod redis;
mod server;
pub mod slack;

use std::{
    io,
    net::{Ipv4Addr, TcpListener},
};

/// 128 random bits as hex, for tokens and addresses that must not be guessed.
pub fn random_token() -> String {
    hex::encode(pausegate_wire::crypto::random_bytes::<16>())
}

/// A free loopback port for a server that will be restarted on the same address. It lies below the
/// range that the kernel hands out, so no outgoing connection takes it while the server is down.
pub fn free_port() -> io::Result<u16> {
    std::iter::repeat_with(|| fastrand::u16(12_000..32_000))
        .take(100)
        .find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok())
        .ok_or_else(|| io::Error::other("no free loopback port"))
}

/// An HTTP client for loopback: no proxy, no certificate store, and no idle connection that a
/// restarted server would have left dead.
pub fn loopback_client() -> reqwest::Result<reqwest::Client> {
    pausegate_wire::net::install_tls_provider();
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .pool_max_idle_per_host(0)
        .redirect(reqwest::redirect::Policy::none())
        .build()
}
