//! The relay's sockets, and where each datagram goes next.
//!
//! An *alias* is a socket that stands for one port of one node, in the eyes of one other node. Each socket
//! that sends to an alias gets a *proxy*, which sends for it and takes the answers, as in a NAT.

use std::{
    collections::HashMap,
    io::{self, IoSliceMut},
    mem::MaybeUninit,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    os::fd::{AsFd, OwnedFd},
    time::Instant,
};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::{event::epoll, io::Errno};

/// An alias has a proxy for each shard of its sender, and up to so many more. They are for the sender's own
/// clients, which have new ports after each restart. Beyond that, the one that has been idle longest closes.
const SPARE_PROXIES: usize = 16;
/// The most ready sockets that one wait reports.
const EVENTS: usize = 64;
/// The id of what is watched only to end a wait.
const WAKER: u64 = u64::MAX;

/// It is never reused, so a delayed datagram cannot leave through a later socket.
pub(super) type SocketId = u64;

/// A datagram's way: between which nodes, out of which socket, and to which address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub(super) from: usize,
    pub(super) to: usize,
    /// It has none if no proxy could be opened.
    exit: Option<SocketId>,
    destination: SocketAddr,
}

pub(super) struct Sockets {
    epoll: OwnedFd,
    open: HashMap<SocketId, Socket>,
    next_id: SocketId,
    proxies_max: usize,
}

struct Socket {
    udp: UdpSocket,
    state: UdpSocketState,
    role: Role,
}

enum Role {
    Alias { from: usize, to: usize, target: SocketAddr, proxies: Vec<Proxy> },
    Proxy { target: SocketAddr, back: Route },
}

struct Proxy {
    source: SocketAddr,
    id: SocketId,
    used: Instant,
}

impl Sockets {
    /// For nodes that have up to `shards` each.
    pub(super) fn new(shards: usize) -> io::Result<Self> {
        Ok(Self {
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            open: HashMap::new(),
            next_id: 0,
            proxies_max: shards + SPARE_PROXIES,
        })
    }

    /// Listens at `alias` for what the node `from` sends to the node `to`, whose real address is `target`.
    pub(super) fn add_alias(
        &mut self,
        alias: SocketAddr,
        (from, to): (usize, usize),
        target: SocketAddr,
    ) -> io::Result<SocketId> {
        self.bind(alias, Role::Alias { from, to, target, proxies: Vec::new() })
    }

    /// From now on, a wait also ends while `waker` is readable.
    pub(super) fn add_waker(&self, waker: impl AsFd) -> io::Result<()> {
        Ok(epoll::add(&self.epoll, waker, epoll::EventData::new_u64(WAKER), epoll::EventFlags::IN)?)
    }

    /// Waits until something is readable, and appends the sockets that are.
    pub(super) fn wait(&self, ready: &mut Vec<SocketId>) -> io::Result<()> {
        let mut events = [MaybeUninit::uninit(); EVENTS];
        match epoll::wait(&self.epoll, &mut events, None) {
            Ok((events, _)) => {
                ready.extend(events.iter().map(|event| event.data.u64()).filter(|&id| id != WAKER))
            }
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Reads runs of datagrams with one system call, and says how many.
    pub(super) fn receive(&self, id: SocketId, runs: &mut [IoSliceMut<'_>], metas: &mut [RecvMeta]) -> usize {
        let Some(Socket { udp, state, .. }) = self.open.get(&id) else { return 0 };
        state.recv(udp.into(), runs, metas).unwrap_or(0)
    }

    /// The way on for what `source` has sent to the socket `id`. A stranger's datagram to a proxy has none.
    pub(super) fn route(&mut self, id: SocketId, source: SocketAddr, now: Instant) -> Option<Route> {
        let (from, to, target, proxies) = match &mut self.open.get_mut(&id)?.role {
            Role::Proxy { target, back } => return (source == *target).then_some(*back),
            Role::Alias { from, to, target, proxies } => (*from, *to, *target, proxies),
        };
        let onward = |exit| Some(Route { from, to, exit, destination: target });
        if let Some(proxy) = proxies.iter_mut().find(|proxy| proxy.source == source) {
            proxy.used = now;
            return onward(Some(proxy.id));
        }
        let back = Route { from: to, to: from, exit: Some(id), destination: source };
        let exit = self.bind((Ipv4Addr::LOCALHOST, 0).into(), Role::Proxy { target, back }).ok();
        if let Some(exit) = exit {
            self.adopt(id, Proxy { source, id: exit, used: now });
        }
        onward(exit)
    }

    /// How many datagrams one send along `route` can carry.
    pub(super) fn segments_max(&self, route: Route) -> usize {
        self.exit(route).map_or(1, |socket| socket.state.max_gso_segments())
    }

    /// Sends datagrams of `stride` bytes, of which the last may be shorter. Says whether the kernel took them.
    pub(super) fn send(&self, route: Route, contents: &[u8], stride: usize) -> bool {
        let (destination, segment_size) = (route.destination, Some(stride));
        let transmit = Transmit { destination, ecn: None, contents, segment_size, src_ip: None };
        self.exit(route)
            .is_some_and(|Socket { udp, state, .. }| state.try_send(udp.into(), &transmit).is_ok())
    }

    fn exit(&self, route: Route) -> Option<&Socket> {
        self.open.get(&route.exit?)
    }

    /// Gives an alias another proxy, and closes its idlest if that is one too many.
    fn adopt(&mut self, alias: SocketId, proxy: Proxy) {
        let Some(Socket { role: Role::Alias { proxies, .. }, .. }) = self.open.get_mut(&alias) else {
            return;
        };
        proxies.push(proxy);
        if proxies.len() > self.proxies_max {
            proxies.sort_by_key(|proxy| proxy.used);
            let idlest = proxies.remove(0);
            self.open.remove(&idlest.id);
        }
    }

    fn bind(&mut self, address: SocketAddr, role: Role) -> io::Result<SocketId> {
        let (udp, id) = (loggos_net::udp_socket(address)?, self.next_id);
        let state = UdpSocketState::new((&udp).into())?;
        epoll::add(&self.epoll, &udp, epoll::EventData::new_u64(id), epoll::EventFlags::IN)?;
        self.open.insert(id, Socket { udp, state, role });
        self.next_id += 1;
        Ok(id)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Nothing is sent.
    #[test]
    fn new_senders_displace_the_idlest_and_never_a_busy_one() {
        let (mut sockets, origin) = (Sockets::new(1).unwrap(), Instant::now());
        let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let alias = sockets.add_alias(address(0), (0, 1), address(1)).unwrap();
        let busy = sockets.route(alias, address(2), origin).unwrap();
        let idle = sockets.route(alias, address(3), origin).unwrap();
        for port in 4..100 {
            let now = origin + Duration::from_secs(port.into());
            assert_eq!(sockets.route(alias, address(2), now), Some(busy));
            sockets.route(alias, address(port), now).unwrap();
        }
        assert!(sockets.open.len() == 2 + SPARE_PROXIES && sockets.exit(idle).is_none());

        let back = Route { from: 1, to: 0, exit: Some(alias), destination: address(2) };
        let routes = [1, 9].map(|port| sockets.route(busy.exit.unwrap(), address(port), origin));
        assert_eq!(routes, [Some(back), None]);
    }
}
