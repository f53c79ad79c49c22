//! What all outbound connections share.

use url::{Host, Url};

/// Call it before any TLS client is built, so that every dependency uses the same crypto provider.
#[expect(
    deprecated,
    reason = "ring is the provider that slack-morphism turns on"
)]
pub fn install_tls_provider() {
    let _ = rustls::crypto::ring::default_provider().install_default();
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// Whether a secret may be sent to this address: it is https, or never leaves the machine.
pub fn is_private_in_transit(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}
