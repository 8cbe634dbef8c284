//! What is known of one connection's client.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;

use crate::{server::Server, value::Protocol, watches::Watches};

pub(crate) struct Peer {
    server: Arc<Server>,
    id: u64,
    address: SocketAddr,
    name: Option<Bytes>,
    protocol: Protocol,
    is_authenticated: bool,
    watches: Watches,
}

impl Peer {
    pub(crate) fn new(server: Arc<Server>, id: u64, address: SocketAddr) -> Self {
        let (is_authenticated, (name, protocol, watches)) = (!server.needs_password(), Default::default());
        Self { server, id, address, name, protocol, is_authenticated, watches }
    }

    pub(crate) fn server(&self) -> &Arc<Server> {
        &self.server
    }

    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn name(&self) -> Option<&Bytes> {
        self.name.as_ref()
    }

    pub(crate) fn set_name(&mut self, name: Option<Bytes>) {
        self.name = name;
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub(crate) fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Whether it has given the password, or needs none.
    pub(crate) fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }

    /// Says whether the user and password are right. A wrong pair does not undo an earlier right one.
    pub(crate) fn authenticate(&mut self, user: &[u8], password: &[u8]) -> bool {
        let is_right = user == b"default" && self.server.accepts(password);
        self.is_authenticated |= is_right;
        is_right
    }

    pub(crate) fn watches(&self) -> &Watches {
        &self.watches
    }

    pub(crate) fn watches_mut(&mut self) -> &mut Watches {
        &mut self.watches
    }
}
