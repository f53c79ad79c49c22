//! Reaching Slack over HTTP and WebSocket, through the proxy that the environment names.

use std::{error::Error, io, sync::OnceLock};

use hyper_rustls::ConfigBuilderExt;
use hyper_util::client::proxy::matcher::Matcher;
use pausegate_wire::net;
use reqwest::{Client, ClientBuilder, Method, RequestBuilder, StatusCode, Upgraded, header};
use rustls::{CertificateError, crypto::CryptoProvider};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        handshake::{client::generate_key, derive_accept_key},
        protocol::{Role, WebSocketConfig},
    },
};
use url::Url;

use super::failure::{Class, Failure, UNTRUSTED_CERTIFICATE};

pub type Socket = WebSocketStream<Upgraded>;

pub const HANDSHAKE: &str = "the Socket Mode handshake";
const LARGEST_FRAME: usize = 4 << 20;

pub struct Transport {
    /// For the stand-in on loopback. It uses no proxy, which would see the tokens in the clear.
    plain: Client,
    /// Built on first use, so that the stand-in works on a machine with no CA certificates.
    tls: OnceLock<Result<Client, String>>,
}

fn builder() -> ClientBuilder {
    Client::builder()
        .user_agent(concat!("pausegate/", env!("CARGO_PKG_VERSION")))
        // With HTTP/1, a call that times out takes its dead connection with it.
        .http1_only()
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
}

/// The roots are loaded here, and not by reqwest, so that `SSL_CERT_FILE` works on every system.
fn tls_client() -> Result<Client, String> {
    let provider = CryptoProvider::get_default().ok_or("no TLS provider is installed")?;
    let tls = rustls::ClientConfig::builder_with_provider(provider.clone());
    let tls = tls.with_safe_default_protocol_versions();
    let roots = tls.map_err(|error| error.to_string())?.with_native_roots();
    let roots = roots.map_err(|_| {
        "found no CA certificates to check Slack's against: install ca-certificates, or set \
         SSL_CERT_FILE"
    })?;
    let client = builder().tls_backend_preconfigured(roots.with_no_client_auth());
    client.build().map_err(|error| error.to_string())
}

/// The proxy that calls to `url` go through, without its user name and password.
pub fn proxy_for(url: &Url) -> Option<String> {
    let target = url
        .as_str()
        .parse()
        .ok()
        .filter(|_| url.scheme() == "https")?;
    let proxy = Matcher::from_env().intercept(&target)?;
    let host = proxy.uri().host()?;
    Some(match proxy.uri().port() {
        Some(port) => format!("{host}:{port}"),
        None => host.to_owned(),
    })
}

impl Transport {
    pub fn new(api_url: &Url) -> anyhow::Result<Self> {
        let transport = Self {
            plain: builder().no_proxy().tls_certs_only([]).build()?,
            tls: OnceLock::new(),
        };
        transport.client(api_url).map_err(anyhow::Error::msg)?;
        Ok(transport)
    }

    fn client(&self, url: &Url) -> Result<&Client, String> {
        match url.scheme() {
            "https" => (self.tls.get_or_init(tls_client).as_ref()).map_err(Clone::clone),
            "http" if net::is_loopback(url) => Ok(&self.plain),
            _ => Err("an address without TLS".into()),
        }
    }

    /// Sends the request that `fill` completes. `method` names it in a failure.
    pub async fn send(
        &self,
        method: &'static str,
        (verb, url): (Method, &Url),
        fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<reqwest::Response, Failure> {
        let client = self.client(url);
        let client = client.map_err(|why| Failure::new(method, &why, Class::Outage))?;
        let sent = fill(client.request(verb, url.clone())).send().await;
        sent.map_err(|error| describe(method, url, error))
    }

    /// The upgrade is an ordinary request, so it takes the same proxy and roots as any other.
    pub async fn open_socket(&self, address: &str) -> Result<Socket, Failure> {
        let failed = |what: &str| Failure::new(HANDSHAKE, what, Class::Outage);
        let url = (address.strip_prefix("ws")).and_then(|rest| format!("http{rest}").parse().ok());
        let url: Url = url.ok_or_else(|| failed("an address that is not wss"))?;
        let key = generate_key();
        let upgrade = |request: RequestBuilder| {
            request
                .header(header::CONNECTION, "Upgrade")
                .header(header::UPGRADE, "websocket")
                .header(header::SEC_WEBSOCKET_VERSION, "13")
                .header(header::SEC_WEBSOCKET_KEY, &key)
        };
        let response = self.send(HANDSHAKE, (Method::GET, &url), upgrade).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(failed(&format!("HTTP {}", response.status().as_u16())));
        }
        let accepted = response.headers().get(header::SEC_WEBSOCKET_ACCEPT);
        if accepted.is_none_or(|it| *it != derive_accept_key(key.as_bytes())) {
            return Err(failed("a broken handshake"));
        }
        let stream = response.upgrade().await;
        let stream = stream.map_err(|error| describe(HANDSHAKE, &url, error))?;
        let limits = WebSocketConfig::default().max_message_size(Some(LARGEST_FRAME));
        Ok(WebSocketStream::from_raw_socket(stream, Role::Client, Some(limits)).await)
    }
}

/// The result quotes no URL, since a `response_url` and a socket's address hold secrets.
pub fn describe(method: &'static str, url: &Url, error: reqwest::Error) -> Failure {
    let error = error.without_url();
    if error.is_builder() {
        return Failure::new(method, "a token that HTTP cannot carry", Class::Token);
    }
    let cause = root_cause(&error);
    let what = match cause.downcast_ref() {
        Some(rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer
            | CertificateError::BadSignature
            | CertificateError::Other(_),
        )) => UNTRUSTED_CERTIFICATE.into(),
        _ => cause.to_string(),
    };
    Failure {
        detail: proxy_for(url).map(|proxy| format!("through the proxy {proxy}")),
        may_have_taken_effect: !error.is_connect(),
        ..Failure::new(method, &what, Class::Outage)
    }
}

fn root_cause<'e>(error: &'e (dyn Error + 'static)) -> &'e (dyn Error + 'static) {
    // The `source` of an I/O error skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => root_cause(wrapped),
        None => error.source().map_or(error, root_cause),
    }
}
