//! A client that watches all keys, with the lanes that ship. It asks for one lane after another.

use std::collections::BTreeMap;

use bytes::Bytes;
use loggos_client::{
    Position,
    internal::{Destination, Follower, Kind},
};
use loggos_core::Routing;
use loggos_kv::{Version, internal::Lanes};

use super::subscriber::{Followed, check_page};
use crate::{
    Fired,
    check::{Promise, TotalOrder, Verdict},
    env::Env,
    probe,
};

pub(crate) struct Watcher {
    lanes: Lanes,
    /// The routing that they go by.
    routing: Routing,
    /// Each lane's place in its group's order, if that is known. A missed event shows there.
    places: Vec<Option<usize>>,
    /// The last change of each key. A repeated one shows there.
    versions: BTreeMap<Bytes, Version>,
    lane: usize,
    follower: Follower,
}

impl Watcher {
    pub(super) fn new(routing: Routing) -> Self {
        let groups = routing.groups() as usize;
        let lanes = Lanes::new(b"", None, routing, vec![Position::FIRST; groups]);
        let follower = Follower::new(lanes.destination(0));
        Self { lanes, routing, places: vec![Some(0); groups], versions: BTreeMap::new(), lane: 0, follower }
    }

    pub(super) fn next_call(&self) -> (Kind, Destination, Vec<u8>) {
        (Kind::Follow, self.follower.destination(), self.lanes.positions()[self.lane].encode(&[]))
    }

    pub(super) fn handle_failure(&mut self, routing: Routing, env: &mut Env) {
        self.lanes.grow(routing);
        self.routing = routing;
        for child in routing.owners().skip(self.places.len()) {
            let parent = routing.origin_of(child).expect("it has been split off").parent();
            self.places.push(self.places[parent.0 as usize]);
            env.count(Fired::LaneAdded);
        }
        self.next_lane();
    }

    pub(super) fn check_reply(
        &mut self,
        reply: &Bytes,
        routing: Routing,
        order: &TotalOrder,
        env: &mut Env,
    ) -> Verdict {
        let place = (self.lane as u64, &mut self.places[self.lane]);
        match check_page(&mut self.follower, (reply, routing), place, order, env)? {
            Followed::Elsewhere => return Ok(()),
            Followed::Compacted(first) => {
                let mut positions = self.lanes.positions().to_vec();
                positions[self.lane] = first;
                self.lanes = Lanes::new(b"", None, self.routing, positions);
            }
            Followed::Page(mut page) => {
                for command in page.events.iter_mut().filter_map(|event| event.command.as_mut()) {
                    *command = command.slice_ref(probe::untag(command).1);
                }
                for change in self.lanes.read(self.lane, &page).expect("nobody flushes the store") {
                    let last = self.versions.insert(change.key.clone(), change.version);
                    Promise::Broadcast.require(last < Some(change.version), || {
                        format!("a watch was given {change:?} after {last:?}")
                    })?;
                }
            }
        }
        self.next_lane();
        Ok(())
    }

    fn next_lane(&mut self) {
        self.lane = (self.lane + 1) % self.places.len();
        self.follower = Follower::new(self.lanes.destination(self.lane));
    }
}
