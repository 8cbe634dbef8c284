//! Looking up host names.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv6Addr, SocketAddr, ToSocketAddrs},
    thread,
};

use loggos_core::limits::NODES;
use loggos_net::link::LinkId;

use super::inbox::{Command, Mailbox};
use crate::NodeAddress;

/// Hosts that are being looked up at once. A node can have three addresses.
const LOOKUPS: usize = 3 * NODES;

/// A shard's look-ups. Each host has one at a time, on a thread of its own, so a name that hangs holds up no
/// other.
pub(super) struct Resolver {
    mailbox: Mailbox,
    local: Option<SocketAddr>,
    /// For each host that is being looked up, the links that wait for it.
    waiting: BTreeMap<String, Vec<(LinkId, NodeAddress)>>,
    look_up: fn(&NodeAddress, Option<SocketAddr>) -> io::Result<SocketAddr>,
}

impl Resolver {
    /// Its answers go to `mailbox`, and suit a socket that is bound to `local`.
    pub(super) fn new(mailbox: Mailbox, local: Option<SocketAddr>) -> Self {
        Self { mailbox, local, waiting: BTreeMap::new(), look_up: resolve }
    }

    /// Has a link wait for its host, which is looked up unless that is under way.
    pub(super) fn request(&mut self, link: LinkId, address: NodeAddress) -> io::Result<()> {
        if !self.waiting.contains_key(&address.host) {
            if self.waiting.len() >= LOOKUPS {
                return Err(io::Error::other("name resolution is not answering"));
            }
            let (mailbox, local, look_up, address) =
                (self.mailbox.clone(), self.local, self.look_up, address.clone());
            thread::Builder::new().name("resolver".into()).spawn(move || {
                let found = look_up(&address, local);
                mailbox.send(Command::Resolved(address.host, found));
            })?;
        }
        self.waiting.entry(address.host.clone()).or_default().push((link, address));
        Ok(())
    }

    /// Forgets a link that has been closed.
    pub(super) fn cancel(&mut self, link: LinkId) {
        for links in self.waiting.values_mut() {
            links.retain(|(waiting, _)| *waiting != link);
        }
    }

    /// Takes note that a look-up has ended, and returns the links that waited for it.
    pub(super) fn finish(&mut self, host: &str) -> Vec<(LinkId, NodeAddress)> {
        self.waiting.remove(host).unwrap_or_default()
    }
}

/// Blocks until `address` is resolved: to one that `local` can send to, if that is given.
pub(crate) fn resolve(address: &NodeAddress, local: Option<SocketAddr>) -> io::Result<SocketAddr> {
    let found = (address.host.as_str(), address.port).to_socket_addrs()?;
    let local = local.filter(|local| local.ip() != Ipv6Addr::UNSPECIFIED);
    let usable = found.filter(|found| local.is_none_or(|local| local.is_ipv4() == found.is_ipv4()));
    NodeAddress::pick(usable).ok_or_else(|| io::Error::other("it has no address of this node's IP version"))
}

#[cfg(test)]
mod tests {
    use std::{
        sync::Mutex,
        time::{Duration, Instant},
    };

    use super::*;
    use crate::driver::inbox::Inbox;

    #[test]
    fn a_name_that_hangs_holds_up_no_other_however_often_it_is_dialled() {
        static HANG: Mutex<()> = Mutex::new(());
        let look_up = |address: &NodeAddress, _| {
            let _held = (address.host == "slow").then(|| HANG.lock());
            Ok(([127, 0, 0, 1], address.port).into())
        };
        let (inbox, _hanging) = (Inbox::new().unwrap(), HANG.lock());
        let mut resolver = Resolver { look_up, ..Resolver::new(inbox.mailbox(), None) };
        for link in (0..1000).map(LinkId::Dialled) {
            resolver.request(link, "n3=slow:1".parse().unwrap()).unwrap();
            resolver.cancel(link);
        }
        let quick = (LinkId::Local(1), "n1=quick:1".parse::<NodeAddress>().unwrap());
        resolver.request(quick.0, quick.1.clone()).unwrap();

        let start = Instant::now();
        while !matches!(&inbox.take()[..], [Command::Resolved(host, Ok(_))] if host == "quick") {
            assert!(start.elapsed() < Duration::from_secs(60), "it was never answered");
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!((resolver.finish("quick"), resolver.finish("slow")), (vec![quick], vec![]));
    }
}
