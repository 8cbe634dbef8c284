//! What a slot holds.

use loggos_core::{Bundle, ClientId, GroupId, Slot, Stamp, Version, limits::ITEM_BYTES};
use rkyv::{Archive, Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Epoch, Membership};

/// Commands that one client sent together. It is the unit of exactly-once delivery.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Request {
    /// Who sent it.
    pub client: ClientId,
    /// Its number among that client's requests to this group. A retry keeps it.
    pub sequence: u64,
    /// The client is done with all its requests below this number.
    pub acknowledged: u64,
    /// A slot that was already chosen when the request was first sent. It can only have been
    /// applied later, which is how a group tells a new client from one that it forgot.
    pub after: Slot,
    /// The version of the state machine that the commands are written for.
    pub version: u32,
    /// How often the group had been split, by the routing that sent them here.
    pub splits: u8,
    /// The commands, run in order.
    pub commands: Bundle,
}

impl Request {
    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        self.commands.cost()
    }
}

/// The requests of one slot. With many groups there is mostly one, and a batch then needs no allocation.
pub type Requests = SmallVec<[Request; 1]>;

/// The value of one slot. The default is the no-op that fills a gap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Batch {
    /// The log's time, as the leader that first proposed it had it.
    pub stamp: Stamp,
    /// The version under which that leader proposed it. If that is above the log's so far, it raises it.
    /// Every batch says so, and not only the first, because a recovery can lose any one slot.
    pub version: Version,
    /// The requests, run in order.
    pub requests: Requests,
    /// A change of the group's voters.
    pub change: Option<Box<ConfigChange>>,
    /// A split of the group, which follows the requests.
    pub split: Option<Box<SplitEntry>>,
}

impl Batch {
    /// Whether the formats of cluster version 1, which name no versions, can hold it.
    pub fn is_of_first_version(&self) -> bool {
        self.version == Version::FIRST
            && self.requests.iter().all(|request| request.version == 1)
            && !self.knows_of_splits()
    }

    /// Whether it splits its group, or has a request that was routed after a split.
    pub fn knows_of_splits(&self) -> bool {
        self.split.is_some() || self.requests.iter().any(|request| request.splits > 0)
    }

    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        ITEM_BYTES + self.requests.iter().map(Request::cost).sum::<usize>()
    }

    /// The hash of all its fields. Logs store it, so it must never change.
    pub fn digest(&self) -> Digest {
        let Self { stamp, version, requests, change, split } = self;
        let versions = u64::from(version.cluster) << 32 | u64::from(version.machine);
        let mut hash = hash_words([stamp.0, versions, version.layout, requests.len() as u64], 0);
        for Request { client, sequence, acknowledged, after, version, splits, commands } in requests {
            let (low, high) = (client.0 as u64, (client.0 >> 64) as u64);
            let form = u64::from(*splits) << 32 | u64::from(*version);
            hash = hash_words([low, high, *sequence, *acknowledged, after.0, form], hash);
            hash = xxh3_64_with_seed(commands.as_bytes(), hash);
        }
        if let Some(ConfigChange { epoch, voters }) = change.as_deref() {
            hash = hash_voters(*epoch, voters, hash);
        }
        if let Some(SplitEntry { earlier, child, epoch, voters }) = split.as_deref() {
            hash = hash_voters(*epoch, voters, hash_words([(*earlier).into(), child.0.into()], hash));
        }
        Digest(hash)
    }
}

fn hash_voters(epoch: Epoch, voters: &Membership, seed: u64) -> u64 {
    let hash = hash_words([epoch.generation.into(), epoch.number.into()], seed);
    voters
        .voters()
        .iter()
        .fold(hash, |hash, voter| hash_words([voter.node.0.into(), voter.incarnation.0], hash))
}

fn hash_words<const N: usize>(words: [u64; N], seed: u64) -> u64 {
    xxh3_64_with_seed(words.map(u64::to_le_bytes).as_flattened(), seed)
}

/// Tells a batch from any other. A replica that has lost a batch knows a good copy by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Digest(pub u64);

/// A proposal of new voters. It is void unless it is the first to be chosen in its epoch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct ConfigChange {
    /// The epoch that it is to end.
    pub epoch: Epoch,
    /// Who votes in the next.
    pub voters: Membership,
}

/// A proposal to split a group. It is void unless the group has had exactly the `earlier` splits.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct SplitEntry {
    /// How many there have been.
    pub earlier: u8,
    /// The new group. Its log goes on from this slot.
    pub child: GroupId,
    /// Its first epoch.
    pub epoch: Epoch,
    /// Who votes in that.
    pub voters: Membership,
}
