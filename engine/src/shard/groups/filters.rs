//! Finding the watches that an event is for.

use std::collections::BTreeMap;

use bytes::Bytes;
use foldhash::HashMap;
use loggos_core::StateMachine;
use loggos_net::feed::Position;

/// A set of watches, and the key of one in it.
pub(super) type WatchId = (u128, u64);

/// The watches of one group by their filters, each with the position that it starts at.
#[derive(Default)]
pub(super) struct Filters {
    watches: HashMap<Bytes, BTreeMap<WatchId, Position>>,
    /// How many filters there are of each length. Only those prefixes of a key are looked up.
    lengths: BTreeMap<usize, usize>,
}

impl Filters {
    pub(super) fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    pub(super) fn insert(&mut self, filter: Bytes, id: WatchId, from: Position) {
        let length = filter.len();
        let watches = self.watches.entry(filter).or_default();
        *self.lengths.entry(length).or_default() += usize::from(watches.is_empty());
        watches.insert(id, from);
    }

    /// Returns where it started, if it was there.
    pub(super) fn remove(&mut self, filter: &[u8], id: WatchId) -> Option<Position> {
        let watches = self.watches.get_mut(filter)?;
        let from = watches.remove(&id);
        if watches.is_empty() {
            self.watches.remove(filter);
            *self.lengths.get_mut(&filter.len()).expect("it was counted") -= 1;
            self.lengths.retain(|_, count| *count > 0);
        }
        from
    }

    /// Adds the watches to `found` that want the event at `position`. One may be added several times.
    pub(super) fn find<M: StateMachine>(
        &self,
        position: Position,
        command: Option<&[u8]>,
        reply: &[u8],
        found: &mut Vec<WatchId>,
    ) {
        let mut add = |watches: &BTreeMap<WatchId, Position>| {
            found.extend(watches.iter().filter(|&(_, &from)| from <= position).map(|(&id, _)| id));
        };
        let has_keys = M::keys_of(command, reply, &mut |key| {
            let prefixes = self.lengths.keys().map_while(|&length| key.get(..length));
            prefixes.filter_map(|prefix| self.watches.get(prefix)).for_each(&mut add);
        });
        if !has_keys {
            let is_wanted = |filter: &[u8]| command.is_none_or(|command| M::select(filter, command, reply));
            self.watches.iter().filter(|(filter, _)| is_wanted(filter)).for_each(|(_, watches)| add(watches));
        }
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::{Context, Slot};
    use loggos_kv::{Store, internal::Command};

    use super::*;

    #[test]
    fn a_write_is_for_the_prefixes_of_its_key_that_start_no_later() {
        let mut filters = Filters::default();
        for (key, (prefix, from)) in
            (0..).zip([("", 1), ("ab", 5), ("ab", 6), ("ac", 1), ("abc", 1), ("abcd", 1)])
        {
            filters.insert(prefix.into(), (0, key), Slot(from).into());
        }
        let (command, mut reply) = (Command::Put { key: b"abc", value: b"" }.encode().unwrap(), Vec::new());
        Store::default().apply(&Context::default(), &command, &mut reply);
        let find = |filters: &Filters| {
            let mut found = Vec::new();
            filters.find::<Store>(Slot(5).into(), Some(&command), &reply, &mut found);
            Vec::from_iter(found.into_iter().map(|(_, key)| key))
        };
        assert_eq!(find(&filters), [0, 1, 4]);
        filters.remove(b"ac", (0, 3));
        filters.remove(b"abc", (0, 4));
        assert_eq!(find(&filters), [0, 1]);
    }
}
