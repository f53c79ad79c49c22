//! The one TLS provider of the process.

/// Call it before any TLS client is built: several dependencies build one, and none may guess.
#[expect(
    deprecated,
    reason = "ring is the provider that slack-morphism turns on"
)]
pub fn install_provider() {
    let _ = rustls::crypto::ring::default_provider().install_default();
}
