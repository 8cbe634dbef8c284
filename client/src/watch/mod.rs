//! Waiting for an event at no cost: a watch is *parked* at its group's leader, which says when it has one.
//!
//! All of a client's watches in one group share one call, which a task in `parking` keeps open.

mod set;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use loggos_core::Partition;
pub use set::WatchSet;
use tokio::sync::{Notify, SetOnce};

use crate::{Position, random::random_id};

/// A client's parked watches. Those from before a split are apart from later ones, since how far a group has come
/// says nothing of the routes that it has given away.
#[derive(Default)]
pub(crate) struct Watches(Mutex<BTreeMap<Partition, Arc<GroupWatches>>>);

struct GroupWatches {
    state: Mutex<State>,
    has_news: Notify,
}

struct State {
    set: WatchSet<Arc<SetOnce<Position>>>,
    is_kept: bool,
}

/// A watch that waits for an event. Dropping it ends that.
pub struct Parked {
    group: Arc<GroupWatches>,
    key: u64,
    woken: Arc<SetOnce<Position>>,
}

/// The duty to keep one group's call open. If it is dropped before it is done, no watch is left waiting.
pub(crate) struct Keeper {
    group: Arc<GroupWatches>,
    is_done: bool,
}

impl Watches {
    /// Parks a watch. If nobody keeps its group's call open, the caller must.
    pub(crate) fn park(&self, group: Partition, from: Position, filter: Bytes) -> (Parked, Option<Keeper>) {
        let new = || {
            let state = Mutex::new(State { set: WatchSet::new(random_id()), is_kept: false });
            Arc::new(GroupWatches { state, has_news: Notify::new() })
        };
        let group =
            self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(group).or_insert_with(new).clone();
        let (woken, mut state) = (Arc::new(SetOnce::new()), group.state());
        let (key, is_kept) =
            (state.set.add(from, filter, woken.clone()), std::mem::replace(&mut state.is_kept, true));
        drop(state);
        group.has_news.notify_one();
        let keeper = (!is_kept).then(|| Keeper { group: group.clone(), is_done: false });
        (Parked { group, key, woken }, keeper)
    }
}

impl GroupWatches {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Parked {
    /// The position before which it has no event. It moves on by itself.
    pub fn position(&self) -> Position {
        let state = self.group.state();
        state.set.position(self.key).or(self.woken.get().copied()).expect("it is woken as it leaves the set")
    }

    /// Waits until it should read, and says where from. There may turn out to be no event yet.
    pub async fn woken(&self) -> Position {
        *self.woken.wait().await
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.group.state().set.remove(self.key);
    }
}

impl Keeper {
    /// The request to send, if any, while so many `calls` are open.
    pub(crate) fn poll_request(&mut self, calls: usize) -> Option<Vec<u8>> {
        let mut state = self.group.state();
        if state.set.is_empty() && calls == 0 {
            (state.is_kept, self.is_done) = (false, true);
            return None;
        }
        // A second call has the leader answer the first.
        (calls == 0 || (calls == 1 && state.set.has_news())).then(|| state.set.request())
    }

    /// Whether no watch is left.
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    /// Takes the reply to a call, or that it has failed.
    pub(crate) fn handle_reply(&self, reply: Option<Bytes>) {
        let set = &mut self.group.state().set;
        wake(match reply {
            Some(reply) => set.handle_reply(&reply),
            None => set.release(),
        });
    }

    /// Waits until a watch may have been added.
    pub(crate) async fn changed(&self) {
        self.group.has_news.notified().await;
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if !self.is_done {
            let mut state = self.group.state();
            state.is_kept = false;
            wake(state.set.release());
        }
    }
}

fn wake(watches: Vec<(Arc<SetOnce<Position>>, Position)>) {
    for (woken, from) in watches {
        woken.set(from).expect("a watch leaves its set once");
    }
}
