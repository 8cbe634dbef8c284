//! Accepts connections, and serves each on a task of its own.

use std::{io, net, num::NonZero, sync::Arc, time::Duration};

use loggos_client::{Client, Mode, internal::ClusterTime};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::{
    Tls, connection,
    limits::{HANDSHAKE_TIMEOUT, LINGER},
    peer::Peer,
    server::{Server, Settings},
    workers::Workers,
};

/// What a node logs before the address that it listens on.
pub const LISTENING: &str = "Redis clients are served on ";

/// A port for Redis clients, which has yet to be served.
pub struct Listener {
    socket: TcpListener,
    settings: Settings,
    tls: Option<Tls>,
}

impl Listener {
    /// One whose clients must use `tls`, if that is set.
    pub fn new(socket: TcpListener, settings: Settings, tls: Option<Tls>) -> Self {
        Self { socket, settings, tls }
    }

    /// Serves clients until `stop`, on so many `threads`, of which the caller's is one. Then it gives the
    /// commands and transactions that are under way a moment to end. `mode` and `quota` are only reported, by
    /// `INFO` and `CONFIG GET`.
    pub async fn serve(
        self,
        client: &Client,
        time: ClusterTime,
        threads: NonZero<usize>,
        mode: Mode,
        quota: u64,
        stop: impl Future,
    ) -> io::Result<()> {
        let Self { socket, settings, tls } = self;
        let address = socket.local_addr()?;
        let server = Arc::new(Server::new(client, time, settings, address.port(), mode, quota));
        tracing::info!("{LISTENING}{address}");
        let workers = Workers::start(threads, &server).await?;
        tokio::select! {
            _ = stop => {}
            () = accept(socket, tls, &server, &workers) => {}
        }
        server.close_connections();
        let _ = timeout(LINGER, server.connections_closed()).await;
        let _ = timeout(LINGER, server.transactions_finished()).await;
        Ok(())
    }
}

async fn accept(socket: TcpListener, mut tls: Option<Tls>, server: &Arc<Server>, workers: &Workers) {
    for id in 1.. {
        match socket.accept().await {
            Ok((stream, address)) if server.connections() < server.info().max_connections => {
                // It leaves this thread's runtime, to join that of its worker.
                let Ok(stream) = stream.into_std() else { continue };
                let peer = Peer::new(server.clone(), id, address);
                workers.spawn(handshake(stream, tls.as_mut().map(Tls::acceptor), peer, server.register()));
            }
            Ok((mut stream, _)) => {
                let _ = timeout(LINGER, stream.write_all(b"-ERR max number of clients reached\r\n")).await;
            }
            Err(error) => {
                tracing::warn!("cannot accept a Redis client: {error}");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

async fn handshake(
    stream: net::TcpStream,
    tls: Option<TlsAcceptor>,
    peer: Peer,
    _counted: watch::Receiver<()>,
) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let _ = stream.set_nodelay(true);
    // A client that vanishes would otherwise keep its place for ever.
    let _ = rustix::net::sockopt::set_socket_keepalive(&stream, true);
    let Some(tls) = tls else { return connection::serve(stream, peer).await };
    if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        Box::pin(connection::serve(stream, peer)).await;
    }
}
