//! Looking up host names.

use std::{
    io,
    net::{Ipv6Addr, SocketAddr, ToSocketAddrs},
};

use crate::NodeAddress;

/// Blocks until `address` is resolved: to one that `local` can send to, if that is given.
pub(crate) fn resolve(address: &NodeAddress, local: Option<SocketAddr>) -> io::Result<SocketAddr> {
    let found = (address.host.as_str(), address.port).to_socket_addrs()?;
    let local = local.filter(|local| local.ip() != Ipv6Addr::UNSPECIFIED);
    let usable = found.filter(|found| local.is_none_or(|local| local.is_ipv4() == found.is_ipv4()));
    NodeAddress::pick(usable).ok_or_else(|| io::Error::other("it has no address of this node's IP version"))
}
