//! What a synchronous core needs to know of the network.
//!
//! A link joins two authenticated ends and carries whole frames. The cores assume nothing more:
//! a frame may be lost, repeated or overtaken, and a link may die without a word.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::{Frame, Lane, NodeAddress, Role, WireVersion};

/// One link. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    /// This end opened it, and the core chose the number.
    Dialled(u64),
    /// The other end opened it, and the driver chose the number.
    Accepted(u64),
    /// A node's own handle opened it, within the process.
    Local(u64),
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

/// A core's queue of actions. It encodes each frame in its link's version, so that the core need not know
/// that.
#[derive(Debug, Default)]
pub struct LinkActions {
    queue: VecDeque<LinkAction>,
    dialled: u64,
    /// The open links that do not speak the newest version.
    older: BTreeMap<LinkId, WireVersion>,
}

impl LinkActions {
    /// Asks for a new link.
    pub fn dial(&mut self, address: NodeAddress) -> LinkId {
        self.dialled += 1;
        self.queue.push_back(LinkAction::Dial(LinkId::Dialled(self.dialled), address));
        LinkId::Dialled(self.dialled)
    }

    /// Takes note of a link that opens or ends. It must see each event before the core acts on it.
    pub fn observe(&mut self, event: &LinkEvent) {
        match *event {
            LinkEvent::Up(link, _, version) if version < WireVersion::NEWEST => {
                _ = self.older.insert(link, version)
            }
            LinkEvent::Down(link, _) => _ = self.older.remove(&link),
            LinkEvent::Up(..) | LinkEvent::Frame(..) => {}
        }
    }

    /// Sends a frame on one link. Returns false, and sends nothing, if the other end is too old to read it.
    pub fn send(&mut self, link: LinkId, frame: &Frame) -> bool {
        self.send_all([link], frame)
    }

    /// The same on several links. It encodes the frame at most once for each version.
    pub fn send_all(&mut self, links: impl IntoIterator<Item = LinkId>, frame: &Frame) -> bool {
        let (mut encoded, mut is_sent) = ([const { None }; WireVersion::ALL.len()], true);
        for link in links {
            let version = self.older.get(&link).copied().unwrap_or(WireVersion::NEWEST);
            match encoded[version as usize - 1].get_or_insert_with(|| frame.encode_for(version)) {
                Some(bytes) => self.queue.push_back(LinkAction::Send(link, frame.lane(), bytes.clone())),
                None => is_sent = false,
            }
        }
        is_sent
    }

    /// Ends a link.
    pub fn close(&mut self, link: LinkId, ending: Ending) {
        self.older.remove(&link);
        self.queue.push_back(LinkAction::Close(link, ending));
    }

    /// The next action.
    pub fn poll(&mut self) -> Option<LinkAction> {
        self.queue.pop_front()
    }
}
