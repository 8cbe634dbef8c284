//! Which of a range's pairs a request gets, and in what order. The store uses it, and so does a server that has fetched a
//! long range in pages.

use std::borrow::Borrow;

use bytes::Bytes;

use crate::proto::{KeyValue, RangeRequest, sort_order, sort_target};

impl RangeRequest {
    pub(crate) fn admits(&self, kv: &KeyValue) -> bool {
        let within =
            |revision, least, most| (least == 0 || revision >= least) && (most == 0 || revision <= most);
        within(kv.mod_revision, self.min_mod_revision, self.max_mod_revision)
            && within(kv.create_revision, self.min_create_revision, self.max_create_revision)
    }

    /// How many of the pairs that it admits are needed, in the order of their keys. With a target but no order, etcd sorts only
    /// the first few.
    pub(crate) fn needed(&self) -> usize {
        let filters = [
            self.min_mod_revision,
            self.max_mod_revision,
            self.min_create_revision,
            self.max_create_revision,
        ];
        let sorts_all = match self.sort_target {
            sort_target::KEY => self.sort_order == sort_order::DESCEND,
            _ => self.sort_order != sort_order::NONE || filters != [0; 4],
        };
        match self.limit {
            _ if self.count_only => 0,
            1.. if !sorts_all => self.limit as usize + 1,
            _ => usize::MAX,
        }
    }

    /// Sorts those pairs, and cuts them off at the limit. Says whether there were more.
    pub(crate) fn arrange(&self, pairs: &mut Vec<impl Borrow<KeyValue>>) -> bool {
        pairs.sort_by(|a, b| {
            let (a, b): (&KeyValue, &KeyValue) = (a.borrow(), b.borrow());
            let order = match self.sort_target {
                sort_target::VERSION => a.version.cmp(&b.version),
                sort_target::CREATE => a.create_revision.cmp(&b.create_revision),
                sort_target::MOD => a.mod_revision.cmp(&b.mod_revision),
                sort_target::VALUE => a.value.cmp(&b.value),
                _ => a.key.cmp(&b.key),
            };
            if self.sort_order == sort_order::DESCEND { order.reverse() } else { order }
        });
        let limit = usize::try_from(self.limit).ok().filter(|limit| (1..pairs.len()).contains(limit));
        limit.inspect(|&limit| pairs.truncate(limit)).is_some()
    }

    /// A pair as it is to be shown.
    pub(crate) fn shown(&self, kv: &KeyValue) -> KeyValue {
        if self.keys_only { KeyValue { value: Bytes::new(), key: kv.key.clone(), ..*kv } } else { kv.clone() }
    }
}
