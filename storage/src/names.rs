//! The names of the files in a data directory.

use loggos_core::{GroupId, Slot};
use loggos_paxos::ReplicaId;

pub(crate) const IDENTITY: &str = "identity";
pub(crate) const ASIDE: &str = "damaged-";
/// Says that a peer has seen the node further on than its files are.
pub(crate) const WENT_BACK: &str = "went-back";
const MAP: &str = "map.snapshot";

/// What a file is, going by its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Identity,
    WentBack,
    Manifest(u16),
    Segment(u16, u64),
    Snapshot(GroupId),
    /// A state machine's own folder.
    State(ReplicaId),
    /// One of the others, not yet complete, or a file that only the process which wrote it has a use for.
    Draft,
}

pub(crate) fn manifest(shard: u16) -> String {
    format!("shard-{shard}.manifest")
}

pub(crate) fn segment(shard: u16, number: u64) -> String {
    format!("shard-{shard}-{number:010}.wal")
}

pub(crate) fn snapshot(group: GroupId) -> String {
    if group == GroupId::MAP { MAP.into() } else { format!("group-{}.snapshot", group.0) }
}

pub(crate) fn state(ReplicaId { group, generation }: ReplicaId) -> String {
    format!("state-{}-{generation}", group.0)
}

pub(crate) fn spill(group: GroupId, number: u64) -> String {
    format!("spill-{}-{number}.tmp", group.0)
}

/// A file in the folder where the `number`th set of damaged files is kept.
pub(crate) fn aside(number: u32, name: &str) -> String {
    format!("{ASIDE}{number}/{name}")
}

/// A damaged snapshot of `slot` that has been replaced with nothing better.
pub(crate) fn kept(name: &str, slot: Slot) -> String {
    format!("{ASIDE}{name}.{slot}")
}

/// The last of a group's folders that was found damaged.
pub(crate) fn damaged_state(group: GroupId) -> String {
    format!("{ASIDE}state-{}", group.0)
}

pub(crate) fn draft(name: &str) -> String {
    format!("{name}.tmp")
}

/// `None` for a file that is not Loggos's, and must be left alone.
pub(crate) fn kind(name: &str) -> Option<Kind> {
    let (stem, ending) = name.rsplit_once('.').unwrap_or((name, ""));
    match (stem.split_once('-'), ending) {
        _ if name == IDENTITY => Some(Kind::Identity),
        _ if name == WENT_BACK => Some(Kind::WentBack),
        _ if name == MAP => Some(Kind::Snapshot(GroupId::MAP)),
        (Some(("spill", _)), "tmp") => Some(Kind::Draft),
        (_, "tmp") => kind(stem).map(|_| Kind::Draft),
        (Some(("shard", shard)), "manifest") => shard.parse().ok().map(Kind::Manifest),
        (Some(("shard", rest)), "wal") => {
            let (shard, number) = rest.split_once('-')?;
            Some(Kind::Segment(shard.parse().ok()?, number.parse().ok()?))
        }
        (Some(("state", rest)), "") => {
            let (group, number) = rest.split_once('-')?;
            Some(Kind::State(ReplicaId {
                group: GroupId(group.parse().ok()?),
                generation: number.parse().ok()?,
            }))
        }
        (Some(("group", group)), "snapshot") => Some(Kind::Snapshot(GroupId(group.parse().ok()?))),
        _ => None,
    }
}
