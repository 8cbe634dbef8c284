//! The claims that transactions have on one group's keys.
//!
//! Claims on a key stand in line, and only one that is at the front of all its lines can *prepare*. From
//! then on it holds up every other use of its keys, and their expiry. A claim that still waits holds up only
//! later claims, so that plain commands slip through between transactions, and form no convoy behind them.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Id, program::Scope};
use crate::Version;

/// What a claim, and each of its keys, is taken to cost beyond the key's bytes.
const ITEM_BYTES: u64 = 128;
/// How far down a line its length is counted.
const COUNTED: usize = 64;

type Line = BTreeSet<(Version, Id)>;

#[derive(Default)]
pub(super) struct Claims {
    by_id: BTreeMap<Id, Claim>,
    by_key: BTreeMap<Bytes, Line>,
    /// Those on the whole group.
    on_group: Line,
    all: Line,
    bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Claim {
    /// The version at which it was made.
    pub(super) place: Version,
    /// The version at which it voted yes.
    pub(super) prepared: Option<Version>,
    pub(super) scope: Scope,
}

impl Claim {
    /// The keys that it has named, once it has prepared.
    pub(super) fn held_keys(&self) -> impl Iterator<Item = &Bytes> {
        let keys =
            if let (Scope::Keys(keys), Some(_)) = (&self.scope, self.prepared) { Some(keys) } else { None };
        keys.into_iter().flatten()
    }
}

impl Claims {
    pub(super) fn get(&self, id: Id) -> Option<&Claim> {
        self.by_id.get(&id)
    }

    pub(super) fn by_id(&self) -> &BTreeMap<Id, Claim> {
        &self.by_id
    }

    pub(super) fn oldest_first(&self) -> impl Iterator<Item = Id> {
        self.all.iter().map(|&(_, id)| id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(super) fn size(&self) -> u64 {
        self.bytes
    }

    pub(super) fn insert(&mut self, id: Id, claim: Claim) {
        let entry = (claim.place, id);
        match &claim.scope {
            Scope::Keys(keys) => {
                keys.iter().for_each(|key| _ = self.by_key.entry(key.clone()).or_default().insert(entry))
            }
            Scope::Group => _ = self.on_group.insert(entry),
        }
        self.all.insert(entry);
        self.bytes += cost(&claim.scope);
        self.by_id.insert(id, claim);
    }

    pub(super) fn prepare(&mut self, id: Id, version: Version) {
        self.by_id.entry(id).and_modify(|claim| _ = claim.prepared.get_or_insert(version));
    }

    pub(super) fn remove(&mut self, id: Id) -> Option<Claim> {
        let claim = self.by_id.remove(&id)?;
        let entry = (claim.place, id);
        if let Scope::Keys(keys) = &claim.scope {
            for key in keys {
                if self.by_key.get_mut(key).is_some_and(|line| line.remove(&entry) && line.is_empty()) {
                    self.by_key.remove(key);
                }
            }
        }
        self.on_group.remove(&entry);
        self.all.remove(&entry);
        self.bytes -= cost(&claim.scope);
        Some(claim)
    }

    /// The place of the foremost claim that comes before `place` in some line of `scope`, and about how many do.
    pub(super) fn ahead(&self, scope: &Scope, place: Version) -> Option<(Version, u32)> {
        let ahead = |line: &Line| {
            let mut earlier = line.iter().map(|&(other, _)| other).take_while(|&other| other < place);
            Some((earlier.next()?, 1 + earlier.take(COUNTED).count() as u32))
        };
        let Scope::Keys(keys) = scope else { return ahead(&self.all) };
        let lines = keys.iter().filter_map(|key| self.by_key.get(key)).chain([&self.on_group]);
        lines.filter_map(ahead).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// The place of a claim that prepared by `horizon`, and holds one of `keys`.
    pub(super) fn holder<'a>(
        &self,
        keys: impl Iterator<Item = &'a [u8]>,
        horizon: Version,
    ) -> Option<Version> {
        self.first_holder(keys.filter_map(|key| self.by_key.get(key)), horizon)
    }

    /// The same for the keys from `start` on, and below `end`.
    pub(super) fn holder_within(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
        horizon: Version,
    ) -> Option<Version> {
        let lines = self.by_key.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        let lines = lines.take_while(|(key, _)| end.is_none_or(|end| &key[..] < end));
        self.first_holder(lines.map(|(_, line)| line), horizon)
    }

    fn first_holder<'a>(
        &'a self,
        lines: impl Iterator<Item = &'a Line>,
        horizon: Version,
    ) -> Option<Version> {
        let mut fronts = lines.chain([&self.on_group]).filter_map(Line::first);
        fronts
            .find(|(_, id)| self.by_id[id].prepared.is_some_and(|at| at <= horizon))
            .map(|&(place, _)| place)
    }
}

fn cost(scope: &Scope) -> u64 {
    match scope {
        Scope::Keys(keys) => keys.iter().map(|key| key.len() as u64 + ITEM_BYTES).sum::<u64>() + ITEM_BYTES,
        Scope::Group => ITEM_BYTES,
    }
}
