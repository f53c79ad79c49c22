//! Calls to servers that the operator named. No error from here quotes a URL, which may hold a
//! password or a token.

use std::time::Duration;

use pausegate_wire::net;
use reqwest::{Client, Method, RequestBuilder, Response, header::RETRY_AFTER, redirect::Policy};
use url::Url;

#[derive(Clone)]
pub struct Outbound {
    /// Honours `HTTPS_PROXY` and its kin.
    proxied: Client,
    direct: Client,
}

impl Outbound {
    pub fn new() -> reqwest::Result<Self> {
        let builder = || {
            Client::builder()
                .user_agent(concat!("pausegate/", env!("CARGO_PKG_VERSION")))
                .connect_timeout(Duration::from_secs(10))
                .redirect(Policy::none())
                .retry(reqwest::retry::never())
        };
        Ok(Self {
            proxied: builder().build()?,
            direct: builder().no_proxy().build()?,
        })
    }

    /// A request to `path` beneath `base`. Each segment is escaped.
    pub fn request(&self, method: Method, base: &Url, path: &[&str]) -> RequestBuilder {
        let mut url = base.clone();
        if let (false, Ok(mut segments)) = (path.is_empty(), url.path_segments_mut()) {
            segments.pop_if_empty().extend(path);
        }
        match net::is_loopback(base) {
            true => self.direct.request(method, url),
            false => self.proxied.request(method, url),
        }
    }
}

pub fn describe(error: reqwest::Error) -> String {
    let what = match &error {
        error if error.is_builder() => return "a header holds what HTTP cannot carry".into(),
        error if error.is_connect() => "cannot connect",
        error if error.is_timeout() => return "no answer in time".into(),
        _ => "the connection broke",
    };
    let error = anyhow::Error::from(error.without_url());
    format!("{what} ({})", error.root_cause())
}

/// The body, unless it is over `most` bytes.
pub async fn read(mut response: Response, most: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > most {
            return Err(format!("its answer is over {most} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// `Retry-After`, as seconds or as a date.
pub fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let at = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
        at.duration_since(jiff::Timestamp::now()).try_into().ok()
    })
}
