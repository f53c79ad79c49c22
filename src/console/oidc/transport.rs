//! Calls to a provider, at addresses that it names itself.

use std::time::Duration;

use pausegate_wire::{net, text::shortened};
use reqwest::{Method, RequestBuilder, StatusCode, header::ACCEPT};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::delivery::http::{self, Outbound};

const TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_ANSWER: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(pub String);

#[derive(Clone)]
pub struct Transport {
    outbound: Outbound,
    is_on_loopback: bool,
}

impl Transport {
    pub fn new(issuer: &Url) -> Result<Self, Unreachable> {
        Ok(Self {
            outbound: Outbound::new().map_err(|error| Unreachable(error.to_string()))?,
            is_on_loopback: net::is_loopback(issuer),
        })
    }

    /// A provider's discovery document names its endpoints. One from elsewhere must not point us
    /// at this machine, and none may have a secret sent in the clear.
    pub fn check(&self, url: &Url) -> Result<(), Unreachable> {
        match net::is_private_in_transit(url) && (self.is_on_loopback || !net::is_loopback(url)) {
            true => Ok(()),
            false => Err(Unreachable(
                "it names an endpoint that is not https, or that is on this machine".into(),
            )),
        }
    }

    /// The answer is null unless it is JSON.
    pub async fn call(
        &self,
        method: Method,
        url: &Url,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<(StatusCode, Value), Unreachable> {
        self.check(url)?;
        let request = complete(self.outbound.request(method, url, &[]));
        let answer = request
            .header(ACCEPT, "application/json")
            .timeout(TIMEOUT)
            .send()
            .await;
        let answer = answer.map_err(|error| Unreachable(http::describe(error)))?;
        let status = answer.status();
        if status.is_server_error() {
            return Err(Unreachable(format!("it answered {status}")));
        }
        let body = http::read(answer, LARGEST_ANSWER)
            .await
            .map_err(Unreachable)?;
        Ok((status, serde_json::from_slice(&body).unwrap_or_default()))
    }

    /// The discovery document or the keys.
    pub async fn document<T: DeserializeOwned>(&self, url: &Url) -> Result<T, Unreachable> {
        let read = match self.call(Method::GET, url, |request| request).await? {
            (StatusCode::OK, body) => {
                serde_path_to_error::deserialize(body).map_err(|why| why.to_string())
            }
            (status, _) => Err(format!("it answered {status}")),
        };
        read.map_err(|why| {
            let why = shortened(&why, 200);
            Unreachable(format!(
                "its discovery document or its keys cannot be read ({why})"
            ))
        })
    }
}
