//! A client's links over QUIC, which one tokio task drives.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    path::Path,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
    time::Instant,
};

use loggos_net::{
    Credentials, Endpoint, Keyring, NodeAddress, Role, TlsError,
    link::{Ending, LinkAction, LinkEvent, LinkId},
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::{AbortHandle, JoinSet},
    time::Sleep,
};

/// One role's certificate files. Each link is opened with the files as they are then, or else with the last
/// that were good.
#[derive(Clone)]
pub(crate) struct Certificates(Arc<Mutex<Keyring>>);

impl Certificates {
    pub(crate) fn open(folder: &Path, role: Role) -> Result<Self, TlsError> {
        Keyring::open(folder, role).map(Self::from)
    }

    fn current(&self) -> Credentials {
        let mut keyring = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = keyring.refresh();
        keyring.credentials().clone()
    }
}

impl From<Keyring> for Certificates {
    fn from(keyring: Keyring) -> Self {
        Self(Arc::new(keyring.into()))
    }
}

/// Each time that its task is polled, call [`receive`](Self::receive), then [`act`](Self::act) as often as
/// needed, then [`flush`](Self::flush). The task is woken when the next such turn is due.
pub(crate) struct Links {
    certificates: Certificates,
    /// One for each IP version, from when it is first needed.
    sockets: [Option<Box<Socket>>; 2],
    lookups: JoinSet<(LinkId, NodeAddress, io::Result<SocketAddr>)>,
    resolving: BTreeMap<LinkId, AbortHandle>,
    has_new_lookup: bool,
    /// The ends of links that could not be opened.
    failures: Vec<LinkEvent>,
    timer: Pin<Box<Sleep>>,
}

struct Socket {
    endpoint: AsyncFd<Endpoint>,
    /// Only while the socket is full, or every send would wake the task.
    writable: Option<AsyncFd<UdpSocket>>,
}

impl Links {
    /// It must be made and used within a tokio runtime.
    pub(crate) fn new(certificates: Certificates) -> Self {
        let (sockets, lookups, resolving, has_new_lookup, failures) = Default::default();
        let timer = Box::pin(tokio::time::sleep_until(Instant::now().into()));
        Self { certificates, sockets, lookups, resolving, has_new_lookup, failures, timer }
    }

    /// Appends what has happened since the last turn.
    pub(crate) fn receive(&mut self, cx: &mut Context<'_>, events: &mut Vec<LinkEvent>) {
        while let Poll::Ready(Some(ended)) = self.lookups.poll_join_next(cx) {
            match ended.ok().filter(|(link, ..)| self.resolving.remove(link).is_some()) {
                Some((link, address, Ok(remote))) => self.connect(link, &address, remote),
                Some((link, address, Err(error))) => {
                    self.fail(link, format!("{} does not resolve: {error}", address.host))
                }
                None => {}
            }
        }
        events.append(&mut self.failures);
        for Socket { endpoint, .. } in self.sockets.iter_mut().flatten().map(Box::as_mut) {
            if let Poll::Ready(Ok(mut ready)) = endpoint.poll_read_ready_mut(cx)
                && !ready.get_inner_mut().read(events)
            {
                ready.clear_ready();
            }
            endpoint.get_mut().poll(events);
        }
    }

    pub(crate) fn act(&mut self, action: LinkAction) {
        match action {
            LinkAction::Dial(link, address) => self.dial(link, address),
            LinkAction::Send(link, lane, frame) => {
                for endpoint in self.endpoints() {
                    endpoint.send(link, lane, frame.clone());
                }
            }
            LinkAction::Close(link, ending) => {
                if let Some(lookup) = self.resolving.remove(&link) {
                    lookup.abort();
                }
                for endpoint in self.endpoints() {
                    endpoint.close(link, &ending);
                }
            }
        }
    }

    /// Sends what it can, and has the task woken for the next turn, at `deadline` at the latest.
    pub(crate) fn flush(&mut self, cx: &mut Context<'_>, deadline: Option<Instant>) {
        // A look-up that has begun in this turn has yet to be polled.
        let mut is_due = !self.failures.is_empty() || std::mem::take(&mut self.has_new_lookup);
        for socket in self.sockets.iter_mut().flatten() {
            is_due |= socket.flush(cx);
        }
        let timers = self.endpoints().filter_map(|endpoint| endpoint.deadline());
        if let Some(deadline) = timers.chain(deadline).min().map(tokio::time::Instant::from_std) {
            if deadline != self.timer.deadline() {
                self.timer.as_mut().reset(deadline);
            }
            is_due |= self.timer.as_mut().poll(cx).is_ready();
        }
        if is_due {
            cx.waker().wake_by_ref();
        }
    }

    fn endpoints(&mut self) -> impl Iterator<Item = &mut Endpoint> {
        self.sockets.iter_mut().flatten().map(|socket| socket.endpoint.get_mut())
    }

    fn dial(&mut self, link: LinkId, address: NodeAddress) {
        if let Ok(ip) = address.host.parse() {
            return self.connect(link, &address, SocketAddr::new(ip, address.port));
        }
        let lookup = self.lookups.spawn(async move {
            let found = tokio::net::lookup_host((address.host.clone(), address.port)).await;
            (
                link,
                address,
                found.and_then(|found| NodeAddress::pick(found).ok_or(io::ErrorKind::NotFound.into())),
            )
        });
        self.resolving.insert(link, lookup);
        self.has_new_lookup = true;
    }

    fn connect(&mut self, link: LinkId, address: &NodeAddress, remote: SocketAddr) {
        let credentials = self.certificates.current();
        let socket = match &mut self.sockets[usize::from(remote.is_ipv6())] {
            Some(socket) => socket,
            none => match Socket::bind(remote, &credentials) {
                Ok(socket) => none.insert(Box::new(socket)),
                Err(error) => return self.fail(link, format!("cannot open a socket: {error}")),
            },
        };
        let endpoint = socket.endpoint.get_mut();
        endpoint.certify(&credentials);
        if let Err(ending) = endpoint.dial(link, &address.name, remote) {
            self.failures.push(LinkEvent::Down(link, ending));
        }
    }

    fn fail(&mut self, link: LinkId, reason: String) {
        self.failures.push(LinkEvent::Down(link, Ending::Lost(reason)));
    }
}

impl Drop for Links {
    /// So that the nodes need not wait for the links to time out.
    fn drop(&mut self) {
        for endpoint in self.endpoints() {
            endpoint.close_all(&Ending::Lost("the client is done".into()));
        }
    }
}

#[expect(unsafe_code, reason = "tokio's own UdpSocket would have epoll report the room after every send")]
impl Socket {
    fn bind(remote: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        let any = if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let endpoint = Endpoint::for_client(SocketAddr::new(any, 0), credentials)?;
        // SAFETY: an endpoint owns its socket for life, and nothing here replaces the endpoint.
        let endpoint = unsafe { AsyncFd::register_with_interest(endpoint, Interest::READABLE) }?;
        Ok(Self { endpoint, writable: None })
    }

    fn watch_for_room(socket: &UdpSocket) -> io::Result<AsyncFd<UdpSocket>> {
        let copy = socket.try_clone()?;
        // SAFETY: the copy owns its descriptor, and is never touched again.
        Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::WRITABLE) }?)
    }

    /// Sends what it can, and says whether the next turn is due at once.
    fn flush(&mut self, cx: &mut Context<'_>) -> bool {
        let endpoint = self.endpoint.get_mut();
        endpoint.flush();
        let watch = || Self::watch_for_room(endpoint.socket());
        // If the socket cannot be watched, the links' timers bring the next turn.
        self.writable =
            endpoint.is_blocked().then(|| self.writable.take().or_else(|| watch().ok())).flatten();
        let has_room = match self.writable.as_ref().map(|writable| writable.poll_write_ready(cx)) {
            Some(Poll::Ready(Ok(mut ready))) => {
                ready.clear_ready();
                true
            }
            _ => false,
        };
        has_room || matches!(self.endpoint.poll_read_ready(cx), Poll::Ready(Ok(_)))
    }
}
