//! The front door for Redis clients. It is an ordinary user of the store, through its own node's handle.
//!
//! A [connection] has its requests [parsed](parse). Its [session] makes a [job] of each, by the table of
//! [commands], and the jobs run in [waves](wave).

mod commands;
mod connection;
mod flags;
mod glob;
mod job;
mod limits;
mod parse;
mod peer;
mod session;
mod tls;
mod value;
mod walk;
mod wave;

use std::{
    io,
    sync::{Arc, atomic::AtomicUsize},
    time::{Duration, Instant},
};

pub(crate) use flags::RespFlags;
use limits::{CONNECTIONS, FAREWELL, GREETING, LARGE_WAVES, TIMEOUT};
use loggos::{Client, Mode};
use loggos_kv::Kv;
use peer::Peer;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tls::Tls;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use walk::Cursors;

/// What a node logs before the address that it listens on.
pub(crate) const LISTENING: &str = "Redis clients are served on ";

/// A door that has its port, and has yet to open.
pub(crate) struct Entrance {
    listener: TcpListener,
    password: Option<Vec<u8>>,
    tls: Option<Tls>,
}

/// What all connections share.
struct Door {
    kv: Kv,
    password: Option<Vec<u8>>,
    cursors: Cursors,
    /// The sum of the connections' [rations](limits::Ration).
    buffered: AtomicUsize,
    large_waves: Semaphore,
    /// Each connection has a receiver.
    closing: watch::Sender<()>,
    most_connections: usize,
    port: u16,
    opened: Instant,
    mode: Mode,
    quota: u64,
}

impl Entrance {
    /// Serves clients until `stop`. Then it gives the commands that are under way a moment to end.
    pub(crate) async fn serve(
        self,
        client: &Client,
        mode: Mode,
        quota: u64,
        stop: impl Future,
    ) -> io::Result<()> {
        let Self { listener, password, tls } = self;
        let address = listener.local_addr()?;
        let door = Arc::new(Door {
            kv: Kv::new(client.with_timeout(TIMEOUT)),
            password,
            cursors: Cursors::new(),
            buffered: AtomicUsize::new(0),
            large_waves: Semaphore::new(LARGE_WAVES),
            closing: watch::Sender::new(()),
            most_connections: most_connections(),
            port: address.port(),
            opened: Instant::now(),
            mode,
            quota,
        });
        tracing::info!("{LISTENING}{address}");
        tokio::select! {
            _ = stop => {}
            () = accept(listener, tls, &door) => {}
        }
        door.closing.send_replace(());
        let _ = timeout(FAREWELL, door.closing.closed()).await;
        Ok(())
    }
}

async fn accept(listener: TcpListener, mut tls: Option<Tls>, door: &Arc<Door>) {
    for id in 1.. {
        match listener.accept().await {
            Ok((stream, address)) if door.closing.receiver_count() < door.most_connections => {
                let peer = Peer::new(door.clone(), id, address);
                tokio::spawn(greet(stream, tls.as_mut().map(Tls::acceptor), peer, door.closing.subscribe()));
            }
            Ok((mut stream, _)) => {
                drop(timeout(FAREWELL, stream.write_all(b"-ERR max number of clients reached\r\n")).await)
            }
            Err(error) => {
                tracing::warn!("cannot accept a Redis client: {error}");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>, peer: Peer, closing: watch::Receiver<()>) {
    let _ = stream.set_nodelay(true);
    // A client that vanishes would otherwise keep its place for ever.
    let _ = rustix::net::sockopt::set_socket_keepalive(&stream, true);
    let Some(tls) = tls else { return connection::serve(stream, peer, closing).await };
    if let Ok(Ok(stream)) = timeout(GREETING, tls.accept(stream)).await {
        Box::pin(connection::serve(stream, peer, closing)).await;
    }
}

/// Clients must never take the last file descriptor: a node stops if it cannot open its log.
fn most_connections() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.map_or(CONNECTIONS, |files| CONNECTIONS.min(files as usize / 2))
}
