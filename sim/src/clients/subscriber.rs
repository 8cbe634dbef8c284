//! A client that follows the commands of one route, whichever group comes to own that.

use bytes::Bytes;
use loggos_client::{
    Cause, Page, Position,
    internal::{Destination, Follower, Kind, WatchSet},
};
use loggos_core::Routing;

use crate::{
    Fired,
    check::{Promise, TotalOrder, Verdict, Violation},
    env::Env,
    probe::Applied,
};

pub(crate) struct Subscriber {
    route: u64,
    from: Position,
    /// Its place in the group's order. After it has fallen behind, that is unknown until its next event.
    place: Option<usize>,
    follower: Follower,
    /// Between two pages it may park, as a watch does, by the routing as of then.
    watches: WatchSet<()>,
    parked: Option<(u64, Routing)>,
    rewinds: bool,
}

/// What came of asking for a page.
pub(super) enum Followed {
    Page(Page),
    /// Another group must be asked.
    Elsewhere,
    /// The events are gone, and it should go on from here.
    Compacted(Position),
}

/// Reads the reply to a follower of `route`, and checks its events, which must begin at `place`.
pub(super) fn check_page(
    follower: &mut Follower,
    (reply, routing): (&Bytes, Routing),
    (route, place): (u64, &mut Option<usize>),
    order: &TotalOrder,
    env: &mut Env,
) -> Result<Followed, Violation> {
    match follower.handle_reply(reply.clone(), routing).map_err(|error| error.cause().clone()) {
        Ok(Some(page)) => {
            for event in &page.events {
                let command = event.command.as_deref();
                let applied =
                    Applied::new(event.version, command, event.position.slot, event.time, &event.reply);
                *place = Some(order.check_broadcast(route, *place, applied)? + 1);
                env.count(Fired::Broadcast);
            }
            Ok(Followed::Page(page))
        }
        Ok(None) => {
            env.count(Fired::FollowedToParent);
            Ok(Followed::Elsewhere)
        }
        Err(Cause::Compacted(first)) => {
            env.count(Fired::FeedCompacted);
            *place = None;
            Ok(Followed::Compacted(first))
        }
        Err(cause) => Err(Promise::Broadcast.broken(cause)),
    }
}

impl Subscriber {
    pub(super) fn new(route: u64, number: u64, rewinds: bool) -> Self {
        let (follower, watches) = (Follower::new(route.into()), WatchSet::new(u128::from(number) << 64));
        Self { route, from: Position::FIRST, place: Some(0), follower, watches, parked: None, rewinds }
    }

    pub(super) fn next_call(&mut self) -> (Kind, Destination, Vec<u8>) {
        match self.parked {
            Some((_, routing)) => (
                Kind::Watch,
                Destination::whole(routing.group_of(self.route), routing),
                self.watches.request(),
            ),
            None => (Kind::Follow, self.follower.destination(), self.from.encode(&[])),
        }
    }

    pub(super) fn handle_failure(&mut self) {
        let released = self.watches.release();
        self.unpark(released);
    }

    pub(super) fn check_reply(
        &mut self,
        reply: &Bytes,
        routing: Routing,
        order: &TotalOrder,
        env: &mut Env,
    ) -> Verdict {
        if let Some((key, _)) = self.parked {
            self.handle_news(key, reply, env);
            return Ok(());
        }
        match check_page(&mut self.follower, (reply, routing), (self.route, &mut self.place), order, env)? {
            Followed::Elsewhere => return Ok(()),
            Followed::Compacted(first) => self.from = if env.rng().bool() { first } else { Position::NOW },
            Followed::Page(page) => {
                self.from = page.next;
                match env.rng().u8(..60) {
                    0 if self.rewinds => (self.from, self.place) = (Position::FIRST, Some(0)),
                    1..20 => self.parked = Some((self.watches.add(self.from, Bytes::new(), ()), routing)),
                    _ => {}
                }
            }
        }
        self.follower = Follower::new(self.route.into());
        Ok(())
    }

    /// If the watch was moved past an event, the next page will show that.
    fn handle_news(&mut self, key: u64, reply: &Bytes, env: &mut Env) {
        let fired = self.watches.handle_reply(reply);
        env.count_if(!fired.is_empty(), Fired::WatchFired);
        self.unpark(fired);
        if let Some(position) = self.watches.position(key).filter(|_| env.rng().u8(..3) == 0) {
            env.count_if(position > self.from, Fired::WatchMoved);
            self.watches.remove(key);
            (self.from, self.parked) = (position, None);
        }
    }

    fn unpark(&mut self, woken: Vec<((), Position)>) {
        for ((), from) in woken {
            (self.from, self.parked) = (from, None);
        }
    }
}
