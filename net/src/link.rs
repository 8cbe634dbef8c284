//! What a synchronous core needs to know of the network.
//!
//! A link joins two authenticated ends and carries whole frames. The cores assume nothing more:
//! a frame may be lost, repeated or overtaken, and a link may die without a word.

use bytes::Bytes;

use crate::{Lane, NodeAddress, Role, WireVersion};

/// One link. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    /// This end opened it, and the core chose the number.
    Dialled(u64),
    /// The other end opened it, and the driver chose the number.
    Accepted(u64),
    /// A node's own handle opened it: within the process, or from a shard's socket to another node.
    Local(u64),
}

impl LinkId {
    /// Its number, which a link of another kind may have too.
    pub fn number(self) -> u64 {
        let (Self::Dialled(number) | Self::Accepted(number) | Self::Local(number)) = self;
        number
    }
}

/// Why a link ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It broke, or the other end is stopping. Another try may work.
    Lost(String),
    /// One end will not have the other. Trying again is pointless until an operator acts.
    Refused(String),
}

impl Ending {
    /// The reason, in words.
    pub fn reason(&self) -> &str {
        let (Self::Lost(reason) | Self::Refused(reason)) = self;
        reason
    }
}

/// What the network tells a core.
#[derive(Clone, Debug)]
pub enum LinkEvent {
    /// A link is open, to the holder of a certificate for this role, who speaks this version.
    Up(LinkId, Role, WireVersion),
    /// A frame arrived. It has not been checked yet.
    Frame(LinkId, Bytes),
    /// A link ended, or could not be opened. One that the core closed is not reported.
    Down(LinkId, Ending),
}

impl LinkEvent {
    /// The link that it is about.
    pub fn link(&self) -> LinkId {
        let (Self::Up(link, ..) | Self::Frame(link, _) | Self::Down(link, _)) = *self;
        link
    }

    /// The same, to be renamed.
    pub fn link_mut(&mut self) -> &mut LinkId {
        let (Self::Up(link, ..) | Self::Frame(link, _) | Self::Down(link, _)) = self;
        link
    }
}

/// What a core asks of the network.
#[derive(Clone, Debug)]
pub enum LinkAction {
    /// Open a link to this address, resolving its name afresh.
    Dial(LinkId, NodeAddress),
    /// Send an encoded frame.
    Send(LinkId, Lane, Bytes),
    /// End a link, and tell the other end why.
    Close(LinkId, Ending),
}

impl LinkAction {
    /// The link that it is about.
    pub fn link(&self) -> LinkId {
        let (Self::Dial(link, _) | Self::Send(link, ..) | Self::Close(link, _)) = *self;
        link
    }

    /// The same, to be renamed.
    pub fn link_mut(&mut self) -> &mut LinkId {
        let (Self::Dial(link, _) | Self::Send(link, ..) | Self::Close(link, _)) = self;
        link
    }
}
