//! Where a watch is in each group's log. It does no I/O.
//!
//! A watch has one *lane* for each group, which reports only the keys that the group owns. When a group is split, its
//! child's lane starts where the parent's is. Until they reach the split, both then read the parent's log.

use bytes::Bytes;
use loggos_client::{Cause, Error, GroupId, Page, Position, internal::Destination};
use loggos_core::Routing;

use super::{Change, changes};
use crate::route;

/// The lanes of one watch.
pub struct Lanes {
    prefix: Bytes,
    /// If all its keys have the same route, it has only one lane, which follows that.
    route: Option<u64>,
    routing: Routing,
    positions: Vec<Position>,
}

impl Lanes {
    /// Lanes at these `positions`: one for the `route`, or else one for each group that the cluster with this
    /// `routing` once had.
    pub fn new(prefix: &[u8], route: Option<u64>, routing: Routing, positions: Vec<Position>) -> Self {
        let routing = match route {
            Some(_) => routing,
            None => Routing::new(routing.first_groups()).grown_to(positions.len() as u32),
        };
        Self { prefix: Bytes::copy_from_slice(prefix), route, routing, positions }
    }

    pub(super) fn prefix(&self) -> &Bytes {
        &self.prefix
    }

    /// Where each goes on.
    pub fn positions(&self) -> &[Position] {
        &self.positions
    }

    /// Takes note that a lane has no event before `position`.
    pub(super) fn skip_to(&mut self, lane: usize, position: Position) {
        self.positions[lane] = position;
    }

    /// The group of a lane, and the routing that it goes by.
    pub(super) fn group(&self, lane: usize) -> (GroupId, Routing) {
        (self.route.map_or(GroupId(lane as u32), |route| self.routing.group_of(route)), self.routing)
    }

    /// Whom to ask for a lane's next page. That fails once the group is split, since its positions from there on say
    /// nothing of the keys that have moved.
    pub fn destination(&self, lane: usize) -> Destination {
        let (group, routing) = self.group(lane);
        Destination::whole(group, routing)
    }

    /// Takes a later routing. A page that was asked for before must not be read afterwards.
    pub fn grow(&mut self, routing: Routing) {
        self.routing = self.routing.grown_to(routing.groups());
        for child in self.routing.owners().skip(self.positions.len()).filter(|_| self.route.is_none()) {
            let split = self.routing.origin_of(child).expect("there is a lane for each of the first groups");
            self.positions.push(self.positions[split.parent().0 as usize]);
        }
    }

    /// Moves a lane over a page, or as far as a flush, which is reported alone.
    pub fn read(&mut self, lane: usize, page: &Page) -> Result<Vec<Change>, Error> {
        let owned = self.routing.partition(self.group(lane).0);
        let is_wanted =
            |change: &Change| change.key.starts_with(&self.prefix) && owned.contains(route(&change.key));
        let (position, mut all) = (&mut self.positions[lane], Vec::new());
        for event in &page.events {
            let Some(changes) = changes::of_event(event) else {
                *position =
                    Position { index: event.position.index + u32::from(all.is_empty()), ..event.position };
                return if all.is_empty() { Err(Error::DidNotHappen(Cause::Cleared)) } else { Ok(all) };
            };
            all.extend(changes.into_iter().filter(is_wanted));
        }
        *position = page.next;
        Ok(all)
    }
}
