//! HTTP requests as one key.

use bytes::Bytes;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use super::PATIENCE;

/// Cheap to clone, and free of the [`super::App`] it came from, so it can move into a task.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    urls: Vec<String>,
    replica: usize,
    headers: Vec<(String, String)>,
}

impl Client {
    /// A client with no key, for the servers at these addresses.
    pub fn new(urls: Vec<String>) -> Self {
        Self {
            http: pausegate_sandbox::loopback_client().unwrap(),
            urls,
            replica: 0,
            headers: Vec::new(),
        }
    }

    /// The same, sending to another replica.
    pub fn on(&self, replica: usize) -> Self {
        Self {
            replica,
            ..self.clone()
        }
    }

    /// The same, with one more header.
    pub fn header(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.to_owned(), value.to_owned()));
        client
    }

    pub fn bearer(&self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// For what the other methods cannot do, such as streams and requests that may fail.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let url = format!("{}{path}", self.urls[self.replica]);
        let request = self.http.request(method, url).timeout(PATIENCE * 2);
        let headers = self.headers.iter();
        headers.fold(request, |request, (name, value)| {
            request.header(name, value)
        })
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        Reply::to(self.request(Method::POST, path).json(&body)).await
    }

    /// Posts exactly these bytes, as JSON unless [`Self::header`] set another content type.
    pub async fn post_raw(&self, path: &str, body: impl Into<reqwest::Body>) -> Reply {
        let mut request = self.request(Method::POST, path).body(body);
        let mut names = self.headers.iter().map(|(name, _)| name);
        if !names.any(|name| name.eq_ignore_ascii_case("content-type")) {
            request = request.header("content-type", "application/json");
        }
        Reply::to(request).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        Reply::to(self.request(Method::PUT, path).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::to(self.request(Method::DELETE, path)).await
    }

    /// Every item of a list, through all of its pages.
    pub async fn list(&self, path: &str) -> Vec<Value> {
        let (mut items, mut cursor) = (Vec::new(), None::<String>);
        loop {
            let request = self.request(Method::GET, path).query(&[("cursor", cursor)]);
            let page = Reply::to(request).await.expect(200);
            items.extend_from_slice(page["items"].as_array().expect("a list has items"));
            cursor = match &page["next_cursor"] {
                Value::Null => return items,
                Value::String(next) => Some(next.clone()),
                next => Some(next.to_string()),
            };
        }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Bytes,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.expect("the server answers");
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let bytes = response.bytes().await.expect("the whole body arrives");
        Self {
            status,
            headers,
            json: serde_json::from_slice(&bytes).unwrap_or_default(),
            bytes,
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name);
        value.map_or("", |value| value.to_str().unwrap())
    }

    /// Checks the status, and gives the JSON.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{:.2000}", self.text());
        self.json
    }

    /// Checks that this is a problem document with this status and code, and gives it.
    #[track_caller]
    pub fn problem(self, status: u16, code: &str) -> Value {
        let content_type = self.header("content-type").to_owned();
        let problem = self.expect(status);
        assert_eq!(problem["code"], code, "{problem}");
        assert_eq!(content_type, "application/problem+json");
        problem
    }
}
