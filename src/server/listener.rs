//! Accepts connections, and drops those that send too slowly.

use std::{net::SocketAddr, time::Duration};

use anyhow::Context;
use axum::{Router, extract::ConnectInfo};
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use crate::{config::address, gate::Gate};

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    // Each waiting agent holds a socket, and the usual soft limit is 1,024.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum.or(Some(65_536)),
            ..limit
        },
    );

    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    (socket.bind(address).and_then(|()| socket.listen(4096))).with_context(|| {
        format!("cannot listen on {address}: stop what is there, or choose another address")
    })
}

pub async fn serve(listener: TcpListener, app: Router, gate: Gate, tasks: TaskTracker) {
    while let Some(accepted) = gate.stopping().run_until_cancelled(listener.accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::error!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let (app, gate) = (app.clone(), gate.clone());
        let proxies_of = gate.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            let forwarded = request
                .headers()
                .get_all("x-forwarded-for")
                .iter()
                .map(|value| value.to_str().unwrap_or(""));
            let client =
                address::client(peer.ip(), forwarded, &proxies_of.config().trusted_proxies);
            request
                .extensions_mut()
                .insert(ConnectInfo(SocketAddr::new(client, peer.port())));
            app.clone().oneshot(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(gate.config().limits.read_timeout.0)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = Box::pin(connection);
        tasks.spawn(async move {
            if gate
                .stopping()
                .run_until_cancelled(connection.as_mut())
                .await
                .is_none()
            {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        });
    }
}
