//! Total-order broadcast: a group's commands, as they are run.

use std::collections::VecDeque;

use crate::{
    Cause, Client, Error, Event, Page, Position,
    router::{ClientLimits, Kind},
};

impl Client {
    /// Follows the commands that a group runs, `from` a position on. All subscribers see the same
    /// ones in the same order, each once, whatever becomes of leaders.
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
        let patient =
            self.with_timeout(self.timeout().saturating_add(ClientLimits::default().link.follow_wait));
        match Page::decode(patient.call(Kind::Follow, route, from.encode(filter)).await?) {
            Some(page) => page.map_err(|first| Error::DidNotHappen(Cause::Compacted(first))),
            None => Err(Error::DidNotHappen(Cause::BadReply("is not a page of events"))),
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
