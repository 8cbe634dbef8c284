//! Clients whose calls are not in the history: subscribers, stale readers, and writers of keys that expire.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{
    Page, Position,
    internal::{Kind, WatchSet},
};
use loggos_core::GroupId;
use loggos_kv::{
    Condition, Version,
    internal::{Command, Conflict, Reply, TxnRequest},
};

use super::session::Request;
use crate::{
    Fired,
    check::{Promise, TotalOrder, Verdict},
    env::Env,
    probe::{self, Applied},
};

/// Operations that are not in the history are numbered from here.
const UNRECORDED: usize = 1 << 40;
/// Far more than a run takes, and less than a clock is set wrong by.
const LONG_LIFETIME: Duration = Duration::from_secs(1800);

/// A client that makes one call at a time, for ever.
pub(crate) enum BackgroundClient {
    Subscriber(Subscription),
    /// Sets keys that last for up to this long, and one that outlasts any run.
    ExpiringWriter(Duration),
    /// Reads those keys from any replica.
    StaleReader,
}

/// How far a subscriber has followed a group.
pub(crate) struct Subscription {
    group: u32,
    from: Position,
    /// Its place in the group's order. After it has fallen behind, that is unknown until its next event.
    place: Option<usize>,
    /// Between two pages it may park, as a watch does.
    watches: WatchSet<()>,
    parked: Option<u64>,
    rewinds: bool,
}

impl BackgroundClient {
    /// One that follows a group from the start of its log. If it `rewinds`, it begins again there now and then. No
    /// other may have its `number`.
    pub(crate) fn subscriber(group: u32, number: u64, rewinds: bool) -> Self {
        let watches = WatchSet::new(u128::from(number) << 64);
        Self::Subscriber(Subscription {
            group,
            from: Position::FIRST,
            place: Some(0),
            watches,
            parked: None,
            rewinds,
        })
    }

    /// Takes a call that has failed.
    pub(super) fn handle_failure(&mut self) {
        if let Self::Subscriber(subscription) = self {
            let released = subscription.watches.release();
            subscription.unpark(released);
        }
    }

    pub(super) fn next_call(&mut self, client: usize, env: &mut Env) -> Request {
        let (token, key) = (UNRECORDED + env.scheduled() * 64 + client, &[b't', env.rng().u8(..4)][..]);
        let encode = |command: Command<'_>| command.encode().expect("it is small");
        let (kind, route, bytes) = match self {
            Self::Subscriber(Subscription { group, watches, parked: Some(_), .. }) => {
                (Kind::Watch, u64::from(*group), watches.request())
            }
            Self::Subscriber(Subscription { group, from, .. }) => {
                (Kind::Follow, u64::from(*group), from.encode(&[]))
            }
            Self::StaleReader => {
                let read =
                    TxnRequest::Read { horizon: Version(0), query: encode(Command::Get { key }).into() };
                (Kind::StaleRead, loggos_kv::route(key), probe::tag(token, &read.encode()))
            }
            Self::ExpiringWriter(lifetime) => {
                let lifetime = if key[1] == 0 { LONG_LIFETIME } else { env.up_to(*lifetime) };
                let micros = lifetime.as_micros() as u64;
                let write = Command::Write { key, condition: Condition::Always, value: Some(key), micros };
                (Kind::Write, loggos_kv::route(key), probe::tag(token, &encode(write)))
            }
        };
        Request { kind, version: 1, route, bytes, token }
    }

    pub(super) fn check_reply(
        &mut self,
        client: usize,
        reply: &Bytes,
        order: &TotalOrder,
        env: &mut Env,
    ) -> Verdict {
        let is_sound = match self {
            Self::Subscriber(subscription @ Subscription { parked: Some(_), .. }) => {
                subscription.handle_news(reply, env);
                true
            }
            Self::Subscriber(subscription) => return subscription.check_page(reply, order, env),
            Self::StaleReader => {
                env.count(Fired::StaleRead);
                match Reply::decode(reply) {
                    Some(Reply::Found(held)) => held.value.starts_with(b"t") && held.expiry.is_some(),
                    other => matches!(other, Some(Reply::Absent)),
                }
            }
            Self::ExpiringWriter(_) => match Reply::decode(reply) {
                Some(reply) => matches!(reply, Reply::Done(_)),
                None => Conflict::of(reply).is_some(),
            },
        };
        Promise::Validity.require(is_sound, || format!("c{client} was answered {reply:?}"))
    }
}

impl Subscription {
    /// If the watch was moved past an event, the next page will show that.
    fn handle_news(&mut self, reply: &Bytes, env: &mut Env) {
        let (key, fired) = (self.parked.expect("it is parked"), self.watches.handle_reply(reply));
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

    fn check_page(&mut self, reply: &Bytes, order: &TotalOrder, env: &mut Env) -> Verdict {
        let page =
            Page::decode(reply.clone()).ok_or_else(|| Promise::Broadcast.broken("a page is malformed"))?;
        let page = match page {
            Ok(page) => page,
            Err(first) => {
                env.count(Fired::FeedCompacted);
                (self.from, self.place) = (if env.rng().bool() { first } else { Position::NOW }, None);
                return Ok(());
            }
        };
        for event in page.events {
            let command = event.command.as_deref();
            let applied = Applied::new(event.version, command, event.position.slot, event.time, &event.reply);
            self.place = Some(order.check_broadcast(GroupId(self.group), self.place, applied)? + 1);
            env.count(Fired::Broadcast);
        }
        self.from = page.next;
        match env.rng().u8(..60) {
            0 if self.rewinds => (self.from, self.place) = (Position::FIRST, Some(0)),
            1..20 => self.parked = Some(self.watches.add(self.from, Bytes::new(), ())),
            _ => {}
        }
        Ok(())
    }
}
