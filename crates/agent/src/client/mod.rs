//! A client of the HTTP API, for the commands, the hook and the MCP server and proxy.

mod approval;
mod calls;
pub mod sse;

use std::time::Duration;

pub(crate) use approval::{Verdict, skipped};
pub(crate) use calls::{Agent, Claim, new_run_id};
use pausegate_wire::{net, text::one_line};
use reqwest::{Method, RequestBuilder, Response};
use serde::{Deserialize, de::DeserializeOwned};
use url::Url;

type Result<T> = std::result::Result<T, ClientError>;

/// Where the service is, and who we are to it.
#[derive(Clone, clap::Args)]
pub struct Connection {
    /// The service's address.
    #[arg(long, env = "PAUSEGATE_URL", default_value = "http://127.0.0.1:8080")]
    pub url: String,
    /// An API token. Prefer the variable: other users can see a command line.
    #[arg(long, env = "PAUSEGATE_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("{0}")]
    Setup(String),
    #[error("cannot reach Pausegate at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("{} ({})", one_line(detail), one_line(code))]
    Refused {
        status: u16,
        code: String,
        detail: String,
    },
}

impl ClientError {
    /// Whether the service refused with this problem code.
    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }

    /// Whether the same request may work later.
    pub fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Refused {
                    status: 408 | 502..=504,
                    ..
                }
        )
    }
}

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: String,
}

impl Client {
    pub fn new(connection: &Connection) -> Result<Self> {
        let setup = |hint: &str| ClientError::Setup(hint.into());
        let base = Url::parse(connection.url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let token = connection
            .token
            .as_deref()
            .map(str::trim)
            .filter(|token| !token.is_empty());
        let mut http = reqwest::Client::builder()
            .connect_timeout(Duration::from_secs(5))
            // Longer than the longest wait, and than the stream's keep-alive.
            .read_timeout(Duration::from_secs(90))
            .redirect(reqwest::redirect::Policy::none());
        if base
            .as_ref()
            .is_some_and(|url| url.scheme() == "http" && net::is_loopback(url))
        {
            // Loading the system's certificates would take most of a hook's time.
            http = http.tls_certs_only([]).no_proxy();
        }
        Ok(Self {
            base: base
                .ok_or_else(|| setup("PAUSEGATE_URL must look like http://127.0.0.1:8080"))?,
            token: token
                .ok_or_else(|| setup("set PAUSEGATE_TOKEN to the token of an API key"))?
                .into(),
            http: http.build().map_err(|error| setup(&error.to_string()))?,
        })
    }

    /// Each segment is escaped, so an id may be anything but `.` or `..`.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        // `Url` would drop tabs and line breaks, and so name another run.
        let escaped = path.iter().map(|segment| {
            let form = String::from_iter(url::form_urlencoded::byte_serialize(segment.as_bytes()));
            format!("/{}", form.replace('+', "%20"))
        });
        let root = self.base.path().trim_end_matches('/');
        url.set_path(&format!("{root}{}", String::from_iter(escaped)));
        self.http.request(method, url).bearer_auth(&self.token)
    }

    /// Anything but a 2xx is an error.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        #[derive(Deserialize)]
        struct Problem {
            code: String,
            detail: String,
        }

        let response = request
            .send()
            .await
            .map_err(|error| self.unreachable(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let Problem { code, detail } = response.json().await.unwrap_or_else(|_| Problem {
            code: "unexpected_answer".into(),
            detail: format!(
                "{} answered {status}, and not as Pausegate does",
                self.origin()
            ),
        });
        Err(ClientError::Refused {
            status: status.as_u16(),
            code,
            detail,
        })
    }

    pub async fn fetch<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.read(self.send(request).await?).await
    }

    pub async fn read<T: DeserializeOwned>(&self, response: Response) -> Result<T> {
        let body = response
            .bytes()
            .await
            .map_err(|error| self.unreachable(error))?;
        serde_json::from_slice(&body).map_err(|_| {
            ClientError::Setup(format!(
                "{} does not answer as Pausegate does: check PAUSEGATE_URL",
                self.origin()
            ))
        })
    }

    pub fn unreachable(&self, error: reqwest::Error) -> ClientError {
        if error.is_builder() {
            return ClientError::Setup(
                "the token or a header holds characters that HTTP cannot carry".into(),
            );
        }
        let cause = anyhow::Error::from(error.without_url())
            .root_cause()
            .to_string();
        ClientError::Unreachable {
            url: self.origin(),
            cause,
        }
    }

    fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }
}
