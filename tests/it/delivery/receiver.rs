//! A webhook receiver that answers as each test tells it.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::State,
    http::{HeaderMap, Response, Uri},
};
use tokio::{net::TcpListener, sync::watch, task::JoinHandle};

use crate::harness::*;

#[derive(Clone)]
pub enum Answer {
    Status(u16),
    Header(u16, &'static str, String),
    Json(Value),
    /// 200, and a body with no end.
    Endless,
    Never,
}

#[derive(Clone)]
pub struct Delivery {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
    pub at: Instant,
}

impl Delivery {
    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

type Log = Arc<watch::Sender<(Vec<Delivery>, VecDeque<Answer>)>>;

pub struct Receiver {
    pub url: String,
    log: Log,
    server: JoinHandle<()>,
}

impl Receiver {
    /// Once the answers are used up, it says 204.
    pub async fn start(answers: impl IntoIterator<Item = Answer>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/resume", listener.local_addr().unwrap());
        let log = Log::new(watch::Sender::new((vec![], answers.into_iter().collect())));
        let router = Router::new().fallback(receive).with_state(log.clone());
        let server = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        Self { url, log, server }
    }

    pub fn deliveries(&self) -> Vec<Delivery> {
        self.log.borrow().0.clone()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Delivery> {
        let mut log = self.log.subscribe();
        let enough = log.wait_for(|(seen, _)| seen.len() >= count);
        let enough = tokio::time::timeout(PATIENCE, enough).await;
        enough.expect("too few deliveries came").unwrap().0.clone()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn receive(
    State(log): State<Log>,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> Response<Body> {
    let mut answer = None;
    log.send_modify(|(seen, answers)| {
        let (path, at) = (uri.to_string(), Instant::now());
        seen.push(Delivery {
            path,
            headers,
            body,
            at,
        });
        answer = answers.pop_front();
    });
    let response = Response::builder();
    let response = match answer.unwrap_or(Answer::Status(204)) {
        Answer::Status(status) => response.status(status).body(Body::empty()),
        Answer::Header(status, name, value) => {
            (response.status(status).header(name, value)).body(Body::empty())
        }
        Answer::Json(value) => response.body(value.to_string().into()),
        Answer::Endless => {
            let chunk = Ok::<_, String>(Bytes::from(vec![b' '; 8192]));
            response.body(Body::from_stream(futures::stream::repeat(chunk)))
        }
        Answer::Never => std::future::pending().await,
    };
    response.unwrap()
}
