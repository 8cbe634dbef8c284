//! Total-order broadcast: a group's commands, as they are run.

use std::collections::VecDeque;

use bytes::Bytes;
use loggos_core::Routing;
use loggos_net::feed::Missing;

use crate::{
    Cause, Client, Error, Event, Page, Position,
    destination::Destination,
    router::{ClientLimits, Kind},
};

impl Client {
    /// Follows the commands that a group runs, `from` a position on. All subscribers see the same
    /// ones in the same order, each once, whatever becomes of leaders. When the group is split, it goes on with the
    /// half that has `route`, and so do its positions.
    ///
    /// Nodes keep commands only for as long as their retention says. One that asks for older ones fails with [`Cause::Compacted`].
    pub async fn subscribe(&self, route: u64, from: impl Into<Position>) -> Result<Subscription, Error> {
        let from = from.into();
        let next = if from == Position::NOW { self.follow(route, from, &[]).await?.next } else { from };
        Ok(Subscription { client: self.clone(), route, events: VecDeque::new(), next })
    }

    /// One page of a subscription: events `from` a position on that the state machine
    /// [selects](crate::StateMachine::select) for `filter`. If there is none yet it waits for one, but
    /// only for a second. [`Position::NOW`] is answered at once, with the position that it stands for.
    pub async fn follow(&self, route: u64, from: Position, filter: &[u8]) -> Result<Page, Error> {
        self.follow_at(route.into(), from, filter).await
    }

    pub(crate) async fn follow_at(
        &self,
        to: Destination,
        from: Position,
        filter: &[u8],
    ) -> Result<Page, Error> {
        let patient =
            self.with_timeout(self.timeout().saturating_add(ClientLimits::default().link.follow_wait));
        let mut follower = Follower::new(to);
        loop {
            let reply = patient.call(Kind::Follow, follower.destination(), from.encode(filter)).await?;
            if let Some(page) = follower.handle_reply(reply, self.routing())? {
                return Ok(page);
            }
        }
    }
}

/// Finds one page of events. Those from before a group was split off are in the log of an ancestor.
pub struct Follower {
    to: Destination,
    /// Where that log stops being the group's past.
    end: Option<Position>,
}

impl Follower {
    /// One for the events of this group.
    pub fn new(to: Destination) -> Self {
        Self { to, end: None }
    }

    /// Whom to ask.
    pub fn destination(&self) -> Destination {
        self.to
    }

    /// Takes the reply, and the routing as of then. Returns the page, unless another group must be asked.
    pub fn handle_reply(&mut self, reply: Bytes, routing: Routing) -> Result<Option<Page>, Error> {
        let bad_reply = || Error::DidNotHappen(Cause::BadReply("is not a page of events"));
        let within = |position: Position| self.end.map_or(position, |end| end.min(position));
        match Page::decode(reply).ok_or_else(bad_reply)? {
            Ok(mut page) => {
                page.next = within(page.next);
                page.events.retain(|event| event.position < page.next);
                Ok(Some(page))
            }
            Err(Missing::Compacted(first)) => Err(Error::DidNotHappen(Cause::Compacted(within(first)))),
            Err(Missing::InParent(first)) => {
                let split = routing.origin_of(routing.group_of(self.to.route)).ok_or_else(bad_reply)?;
                (self.end, self.to) = (Some(within(first)), routing.route_to(split.parent()).into());
                Ok(None)
            }
        }
    }
}

/// A place in a group's order of commands. [`Client::subscribe`] makes one.
pub struct Subscription {
    client: Client,
    route: u64,
    events: VecDeque<Event>,
    /// Where the page after those events starts.
    next: Position,
}

impl Subscription {
    /// Waits for the next event, however long the group is idle. It fails if the group does not
    /// answer within the client's time-out. Neither a failure nor dropping the future loses an event.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            let page = self.client.follow(self.route, self.next, &[]).await?;
            (self.events, self.next) = (page.events.into(), page.next);
        }
    }

    /// Where a new subscription must start, to go on from here.
    pub fn position(&self) -> Position {
        self.events.front().map_or(self.next, |event| event.position)
    }
}
