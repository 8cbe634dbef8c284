//! A core's queue of things for the network to do.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use loggos_core::limits::ITEM_BYTES;

use crate::{
    Frame, Lane, NodeAddress, WireVersion,
    limits::{PACK_BYTES, PART_BYTES},
    link::{Ending, LinkAction, LinkEvent, LinkId},
    pack::{Pack, Part},
};

/// Emptied packs that are kept for their memory.
const SPARES: usize = 256;

/// It encodes each frame in its link's version, so that the core need not know that. The small frames that
/// are sent on one lane of a link between two polls leave as one [`Pack`].
#[derive(Debug, Default)]
pub struct LinkActions {
    queue: VecDeque<Queued>,
    /// How many have left the queue.
    polled: usize,
    /// The packs that can take more, each with the number of actions ever queued before it.
    open: HashMap<(LinkId, Lane), usize>,
    spares: Vec<Pack>,
    dialled: u64,
    /// The open links that do not speak the newest version.
    older: BTreeMap<LinkId, WireVersion>,
}

#[derive(Debug)]
enum Queued {
    Action(LinkAction),
    Pack { link: LinkId, lane: Lane, pack: Pack, bytes: usize },
}

impl LinkActions {
    /// Asks for a new link.
    pub fn dial(&mut self, address: NodeAddress) -> LinkId {
        self.dialled += 1;
        self.queue.push_back(Queued::Action(LinkAction::Dial(LinkId::Dialled(self.dialled), address)));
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

    /// Whether the other end of a link answers [markers](crate::wire::Marker), and takes a window of pages or
    /// chunks.
    pub fn has_flow_control(&self, link: LinkId) -> bool {
        self.version(link).has_flow_control()
    }

    /// Whether the other end of a link runs release 1.
    pub fn is_old(&self, link: LinkId) -> bool {
        self.older.contains_key(&link)
    }

    fn version(&self, link: LinkId) -> WireVersion {
        self.older.get(&link).copied().unwrap_or(WireVersion::NEWEST)
    }

    /// Sends a frame on one link. Returns false, and sends nothing, if the other end is too old to read it.
    pub fn send(&mut self, link: LinkId, frame: &Frame) -> bool {
        self.send_all([link], frame)
    }

    /// The same on several links. It encodes a large frame at most once for each version.
    pub fn send_all(&mut self, links: impl IntoIterator<Item = LinkId>, frame: &Frame) -> bool {
        let (mut encoded, mut is_sent) = ([const { None }; WireVersion::ALL.len()], true);
        let (lane, cost) = (frame.lane(), ITEM_BYTES + frame.payload_bytes());
        for link in links {
            let version = self.version(link);
            if version.has_packs()
                && cost <= PART_BYTES
                && let Some(part) = frame.to_part()
            {
                self.pack(link, lane, part, cost);
                continue;
            }
            // What is sent later must not overtake this.
            self.open.remove(&(link, lane));
            match encoded[version as usize - 1].get_or_insert_with(|| frame.encode_for(version)) {
                Some(bytes) => {
                    self.queue.push_back(Queued::Action(LinkAction::Send(link, lane, bytes.clone())))
                }
                None => is_sent = false,
            }
        }
        is_sent
    }

    /// Ends a link.
    pub fn close(&mut self, link: LinkId, ending: Ending) {
        self.older.remove(&link);
        for lane in Lane::ALL {
            self.open.remove(&(link, lane));
        }
        self.queue.push_back(Queued::Action(LinkAction::Close(link, ending)));
    }

    /// The next action.
    pub fn poll(&mut self) -> Option<LinkAction> {
        let queued = self.queue.pop_front()?;
        self.polled += 1;
        Some(match queued {
            Queued::Action(action) => action,
            Queued::Pack { link, lane, pack, bytes } => {
                if self.open.get(&(link, lane)) == Some(&(self.polled - 1)) {
                    self.open.remove(&(link, lane));
                }
                let (bytes, spare) = Frame::encode_pack(pack, bytes);
                self.spares.extend((self.spares.len() < SPARES).then_some(spare));
                LinkAction::Send(link, lane, bytes)
            }
        })
    }

    fn pack(&mut self, link: LinkId, lane: Lane, part: Part, cost: usize) {
        let next = self.polled + self.queue.len();
        let place = self.open.entry((link, lane)).or_insert(next);
        if let Some(Queued::Pack { pack, bytes, .. }) = self.queue.get_mut(*place - self.polled)
            && *bytes + cost <= PACK_BYTES
        {
            *bytes += cost;
            return pack.push(part);
        }
        *place = next;
        let mut pack = self.spares.pop().unwrap_or_default();
        pack.push(part);
        self.queue.push_back(Queued::Pack { link, lane, pack, bytes: cost });
    }
}
