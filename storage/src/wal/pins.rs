//! Which segments each group still needs.

use foldhash::HashMap;
use loggos_core::GroupId;

/// A moment in one group's stream of records. A snapshot taken then makes the earlier ones dispensable.
#[derive(Clone, Copy, Debug)]
pub struct SnapshotPoint {
    group: GroupId,
    segment: u64,
    records: u64,
}

/// A group that has logged nothing since its last snapshot has no pin.
#[derive(Debug, Default)]
pub(super) struct Pins {
    by_group: HashMap<GroupId, Pin>,
    records: u64,
}

#[derive(Debug)]
struct Pin {
    /// No record that the group needs is in an earlier segment.
    segment: u64,
    /// The count of all records, as of its last.
    last: u64,
}

impl Pins {
    /// Takes note of a record that is in `segment`, or will be in that or a later one.
    pub(super) fn add(&mut self, group: GroupId, segment: u64) {
        self.records += 1;
        self.by_group.entry(group).or_insert(Pin { segment, last: 0 }).last = self.records;
    }

    pub(super) fn snapshot_point(&self, group: GroupId, segment: u64) -> SnapshotPoint {
        SnapshotPoint { group, segment, records: self.records }
    }

    pub(super) fn release(&mut self, SnapshotPoint { group, segment, records }: SnapshotPoint) -> GroupId {
        match self.by_group.get_mut(&group) {
            Some(pin) if pin.last > records => pin.segment = pin.segment.max(segment),
            _ => {
                self.by_group.remove(&group);
            }
        }
        group
    }

    /// In no particular order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, GroupId)> {
        self.by_group.iter().map(|(&group, pin)| (pin.segment, group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The manifest may say by then that the earlier segment is not needed.
    #[test]
    fn a_snapshot_never_moves_a_pin_back() {
        let (mut pins, group) = (Pins::default(), GroupId(0));
        let point = pins.snapshot_point(group, 5);
        pins.add(group, 6);
        pins.release(point);
        assert_eq!(Vec::from_iter(pins.iter()), [(6, group)]);
    }
}
