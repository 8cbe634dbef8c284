//! The transport over the network.

use std::{
    convert::Infallible,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
};

use loggos_net::{Keyring, Lane, NodeAddress, Reassembler, Role, TlsError, link::Ending, quic_config};
use quinn::{Connection, Endpoint, SendStream, TokioRuntime};
use tokio::sync::OnceCell;

use crate::{
    socket::Socket,
    transport::{Pipe, Transport},
};

/// QUIC under mutual TLS. Its links share one socket for each IP version.
#[derive(Clone)]
pub struct Quic {
    keyring: Arc<Mutex<Keyring>>,
    endpoints: Arc<[OnceCell<Endpoint>; 2]>,
}

impl Quic {
    /// A transport that presents the certificate of `role` from the folder `certs`.
    pub fn new(certs: &Path, role: Role) -> Result<Self, TlsError> {
        Keyring::open(certs, role).map(Self::with_keyring)
    }

    /// The same, for files that have been read already.
    pub fn with_keyring(keyring: Keyring) -> Self {
        Self { keyring: Arc::new(keyring.into()), endpoints: Arc::default() }
    }

    /// Each link is opened with the files as they are then, or else with the last that were good.
    fn config(&self) -> quinn::ClientConfig {
        let mut keyring = self.keyring.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = keyring.refresh();
        quic_config::client(keyring.credentials())
    }

    async fn connect(&self, address: &NodeAddress) -> Result<Connection, Ending> {
        let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await;

        let remote = found.and_then(|found| NodeAddress::pick(found).ok_or(io::ErrorKind::NotFound.into()));
        let remote =
            remote.map_err(|error| Ending::Lost(format!("{} does not resolve: {error}", address.host)))?;
        let endpoint =
            self.endpoints[usize::from(remote.is_ipv6())].get_or_try_init(async || bind(remote)).await;
        let endpoint = endpoint.map_err(|error| Ending::Lost(format!("cannot open a socket: {error}")))?;
        let connecting =
            endpoint.connect_with(self.config(), remote, &Role::Node(address.name.clone()).dns_name());
        let connecting = connecting.map_err(|error| Ending::Lost(error.to_string()))?;
        connecting.await.map_err(|error| quic_config::ending(&error))
    }

    async fn run(self, address: NodeAddress, pipe: Pipe) -> Ending {
        let connection = tokio::select! {
            connected = self.connect(&address) => match connected {
                Ok(connection) => connection,
                Err(ending) => return ending,
            },
            _ = pipe.outgoing() => return done(),
        };
        match quic_config::wire_version(connection.handshake_data()) {
            Ok(version) => pipe.opened(version).await,
            Err(ending) => return ending,
        }
        // A node answers a client on two lanes.
        let ending = tokio::select! {
            ending = write(&connection, &pipe) => ending,
            Err(ending) = read(&connection, &pipe) => ending,
            Err(ending) = read(&connection, &pipe) => ending,
        };
        let ending = connection.close_reason().map_or(ending, |error| quic_config::ending(&error));
        let (code, reason) = quic_config::farewell(&ending);
        connection.close(code, &reason);
        ending
    }
}

impl Transport for Quic {
    fn carry(&self, address: NodeAddress, pipe: Pipe) -> Pin<Box<dyn Future<Output = Ending> + Send>> {
        Box::pin(self.clone().run(address, pipe))
    }
}

fn bind(remote: SocketAddr) -> io::Result<Endpoint> {
    let any = if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = Arc::new(Socket::bind(SocketAddr::new(any, 0))?);
    Endpoint::new_with_abstract_socket(quic_config::endpoint(), None, socket, Arc::new(TokioRuntime))
}

async fn write(connection: &Connection, pipe: &Pipe) -> Ending {
    let mut streams: [Option<SendStream>; Lane::ALL.len()] = Default::default();
    while let Some((lane, frame)) = pipe.outgoing().await {
        let stream = match &mut streams[lane as usize] {
            Some(stream) => stream,
            unopened => match connection.open_uni().await {
                Ok(stream) => {
                    let _ = stream.set_priority(-(lane as i32));
                    unopened.insert(stream)
                }
                Err(error) => return lost(error),
            },
        };
        if let Err(error) = stream.write_chunk(frame).await {
            return lost(error);
        }
    }
    done()
}

async fn read(connection: &Connection, pipe: &Pipe) -> Result<Infallible, Ending> {
    let mut stream = connection.accept_uni().await.map_err(lost)?;
    let (mut reassembler, mut frames) = (Reassembler::default(), Vec::new());
    while let Some(chunk) = stream.read_chunk(usize::MAX, true).await.map_err(lost)? {
        reassembler
            .push(&chunk.bytes, |frame| frames.push(frame))
            .map_err(|error| Ending::Refused(error.to_string()))?;
        for frame in frames.drain(..) {
            pipe.incoming(frame).await;
        }
    }
    Err(lost("the node ended a stream"))
}

fn lost(reason: impl ToString) -> Ending {
    Ending::Lost(reason.to_string())
}

fn done() -> Ending {
    lost("the client is done")
}
