//! A load generator that costs little, since it shares the cores with what it measures.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    task::JoinSet,
};

pub const CONNECTIONS: usize = 64;

pub fn request(method: &str, path: &str, headers: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: {length}\r\n{headers}\r\n{body}"
    )
}

/// One keep-alive connection.
pub struct Line {
    stream: BufReader<TcpStream>,
    pub body: Vec<u8>,
}

impl Line {
    pub async fn open(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self {
            stream: BufReader::with_capacity(4096, stream),
            body: Vec::new(),
        }
    }

    pub async fn send(&mut self, request: &str) {
        self.stream.write_all(request.as_bytes()).await.unwrap();
    }

    /// The status of the next answer, whose body is left in `body`.
    pub async fn receive(&mut self) -> u16 {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(
                self.stream.read_line(&mut head).await.unwrap() > 0,
                "the server hung up"
            );
        }
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "));
        self.body
            .resize(length.map_or(0, |length| length.parse().unwrap()), 0);
        self.stream.read_exact(&mut self.body).await.unwrap();
        head[9..12].parse().unwrap()
    }

    /// How long a request takes, which must succeed.
    pub async fn time(&mut self, request: &str) -> Duration {
        let started = Instant::now();
        self.send(request).await;
        let status = self.receive().await;
        assert!(
            status < 300,
            "{status} {}",
            String::from_utf8_lossy(&self.body)
        );
        started.elapsed()
    }
}

/// Sends `count` requests over 64 connections, spread over the ports. Gives the 201s a second, and
/// how many got another answer.
pub async fn try_flood(
    ports: &[u16],
    count: usize,
    make: impl Fn(usize) -> String + Send + Sync + 'static,
) -> (f64, usize) {
    let (make, next) = (Arc::new(make), Arc::new(AtomicUsize::new(0)));
    let (mut senders, started) = (JoinSet::new(), Instant::now());
    for port in ports.iter().copied().cycle().take(CONNECTIONS) {
        let (make, next) = (make.clone(), next.clone());
        senders.spawn(async move {
            let (mut line, mut failed) = (Line::open(port).await, 0);
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < count
            {
                line.send(&make(number)).await;
                if line.receive().await != 201 {
                    (line, failed) = (Line::open(port).await, failed + 1);
                }
            }
            failed
        });
    }
    let failed: usize = senders.join_all().await.into_iter().sum();
    (
        (count - failed) as f64 / started.elapsed().as_secs_f64(),
        failed,
    )
}

pub async fn flood(
    ports: &[u16],
    count: usize,
    make: impl Fn(usize) -> String + Send + Sync + 'static,
) -> f64 {
    let (rate, failed) = try_flood(ports, count, make).await;
    assert_eq!(failed, 0, "creates were refused");
    rate
}

pub fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100).max(1) - 1]
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

/// Such as `p50 2.1 ms, p99 7.9 ms`.
pub fn spread(samples: Vec<f64>) -> String {
    format!(
        "p50 {:.1} ms, p99 {:.1} ms",
        percentile(samples.clone(), 50),
        percentile(samples, 99)
    )
}
