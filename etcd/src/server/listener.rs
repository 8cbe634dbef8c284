//! Accepts connections, and tells gRPC from plain HTTP.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{Request, Response, header::CONTENT_TYPE};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tonic::body::Body;

use super::{Server, Tls, gateway, grpc};

const MONITORS: usize = 64;
/// The calls and streams that one connection may have open. Its client holds more back.
const STREAMS: u32 = 16_384;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How often a connection is asked whether its client is still there, and how long that may take.
const PING_TIME: Duration = Duration::from_secs(60);

/// Serves etcd's clients, for ever. Dropping it ends their connections. Several threads may each listen on the same socket.
pub async fn listen(socket: TcpListener, tls: Option<Arc<Tls>>, server: Arc<Server>) {
    accept(socket, server.connections.clone(), |stream| {
        let (tls, server) = (tls.clone(), server.clone());
        let route = move |request: Request<Incoming>| {
            let server = server.clone();
            async move {
                let kind = request.headers().get(CONTENT_TYPE);
                match kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
                    true => grpc::respond(request, &server).await,
                    false => Box::pin(gateway::respond(request, &server)).await,
                }
            }
        };
        async move {
            let Some(tls) = tls else { return serve(stream, route).await };
            let client = stream.peer_addr();
            match (timeout(HANDSHAKE_TIME, tls.acceptor().accept(stream)).await, client) {
                (Ok(Ok(stream)), _) => serve(stream, route).await,
                (Ok(Err(error)), Ok(client)) => {
                    tracing::debug!("the handshake with {client} has failed: {error}")
                }
                _ => {}
            }
        }
    })
    .await;
}

/// Serves only the pages, such as `/health` and `/metrics`, for ever.
pub async fn listen_for_monitors(socket: TcpListener, server: Arc<Server>) {
    accept(socket, Semaphore::new(MONITORS).into(), |stream| {
        let server = server.clone();
        let route = move |request| {
            let server = server.clone();
            async move { gateway::page(request, &server).await }
        };
        async move { _ = timeout(HANDSHAKE_TIME, serve(stream, route)).await }
    })
    .await;
}

async fn accept<F: Future<Output = ()> + Send + 'static>(
    socket: TcpListener,
    places: Arc<Semaphore>,
    handle: impl Fn(TcpStream) -> F,
) {
    let mut connections = JoinSet::new();
    while let Ok(place) = places.clone().acquire_owned().await {
        while connections.try_join_next().is_some() {}
        match socket.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                let _ = rustix::net::sockopt::set_socket_keepalive(&stream, true);
                let connection = handle(stream);
                connections.spawn(async move {
                    connection.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a client: {error}");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

async fn serve<F: Future<Output = Response<Body>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    route: impl Fn(Request<Incoming>) -> F + Send + 'static,
) {
    let mut http = Builder::new(TokioExecutor::new());
    http.http2()
        .timer(TokioTimer::new())
        .max_concurrent_streams(STREAMS)
        .max_pending_accept_reset_streams(STREAMS as usize);
    http.http2().auto_date_header(false).keep_alive_interval(PING_TIME).keep_alive_timeout(PING_TIME);
    let service =
        service_fn(move |request| futures_util::FutureExt::map(route(request), Ok::<_, Infallible>));
    let _ = http.serve_connection(TokioIo::new(stream), service).await;
}
