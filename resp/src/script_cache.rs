//! The scripts that a node has been given, by their hashes.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use loggos_lua::Sha;

use crate::limits::{ITEM_BYTES, SCRIPTS_BYTES};

#[derive(Default)]
pub(crate) struct ScriptCache(Mutex<Scripts>);

#[derive(Default)]
struct Scripts {
    /// Each with the number of its last use.
    by_name: HashMap<Sha, (Bytes, u64)>,
    by_use: BTreeMap<u64, Sha>,
    uses: u64,
    bytes: usize,
}

/// The cache as one run of a procedure sees it. Its changes count once that has committed.
pub(crate) struct CacheDraft<'a> {
    cache: &'a ScriptCache,
    is_cleared: bool,
    added: HashMap<Sha, Bytes>,
}

impl CacheDraft<'_> {
    pub(crate) fn get(&self, name: &Sha) -> Option<Bytes> {
        self.added.get(name).cloned().or_else(|| self.cache.get(name).filter(|_| !self.is_cleared))
    }

    pub(crate) fn insert(&mut self, body: Bytes) -> Sha {
        let name = Sha::of(&body);
        self.added.insert(name.clone(), body);
        name
    }

    pub(crate) fn clear(&mut self) {
        self.is_cleared = true;
        self.added.clear();
    }

    pub(crate) fn commit(self) {
        if self.is_cleared {
            *self.cache.scripts() = Scripts::default();
        }
        self.added.into_iter().for_each(|(name, body)| self.cache.insert(name, &body));
    }
}

impl ScriptCache {
    pub(crate) fn draft(&self) -> CacheDraft<'_> {
        CacheDraft { cache: self, is_cleared: false, added: HashMap::new() }
    }

    fn get(&self, name: &Sha) -> Option<Bytes> {
        let scripts = &mut *self.scripts();
        let (body, last_use) = scripts.by_name.get_mut(name)?;
        scripts.uses += 1;
        let name = scripts.by_use.remove(&std::mem::replace(last_use, scripts.uses))?;
        scripts.by_use.insert(scripts.uses, name);
        Some(body.clone())
    }

    fn insert(&self, name: Sha, body: &[u8]) {
        let scripts = &mut *self.scripts();
        if !scripts.by_name.contains_key(&name) {
            scripts.uses += 1;
            scripts.bytes += body.len() + 2 * ITEM_BYTES;
            scripts.by_name.insert(name.clone(), (Bytes::copy_from_slice(body), scripts.uses));
            scripts.by_use.insert(scripts.uses, name);
        }
        while scripts.bytes > SCRIPTS_BYTES
            && let Some((body, _)) =
                scripts.by_use.pop_first().and_then(|(_, name)| scripts.by_name.remove(&name))
        {
            scripts.bytes -= body.len() + 2 * ITEM_BYTES;
        }
    }

    fn scripts(&self) -> MutexGuard<'_, Scripts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_script_that_has_been_unused_for_longest_goes_first() {
        let cache = ScriptCache::default();
        let insert = |byte| {
            let mut draft = cache.draft();
            let name = draft.insert(vec![byte; SCRIPTS_BYTES / 3].into());
            draft.commit();
            name
        };
        let [first, second] = [1, 2].map(insert);
        assert!(cache.get(&first).is_some());
        let third = insert(3);
        assert_eq!(
            [first, second, third].map(|name| cache.get(&name).map(|body| body[0])),
            [Some(1), None, Some(3)]
        );
    }
}
