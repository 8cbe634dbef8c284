//! Clients whose calls are not in the history: subscribers, watchers, stale readers, and writers of keys that expire.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::internal::Kind;
use loggos_core::Routing;
use loggos_kv::{
    Condition, Version,
    internal::{Command, Conflict, Reply, TxnRequest},
};

use super::{session::Request, subscriber::Subscriber, watcher::Watcher};
use crate::{
    Fired,
    check::{Promise, TotalOrder, Verdict},
    env::Env,
    probe,
};

/// Operations that are not in the history are numbered from here.
const UNRECORDED: usize = 1 << 40;
/// Far more than a run takes, and less than a clock is set wrong by.
const LONG_LIFETIME: Duration = Duration::from_secs(1800);

/// A client that makes one call at a time, for ever.
pub(crate) enum BackgroundClient {
    Subscriber(Subscriber),
    Watcher(Watcher),
    /// Sets keys that last for up to this long, and one that outlasts any run.
    ExpiringWriter(Duration),
    /// Reads those keys from any replica.
    StaleReader,
}

impl BackgroundClient {
    /// One that follows a group from the start of its log. If it `rewinds`, it begins again there now and then. No
    /// other may have its `number`.
    pub(crate) fn subscriber(group: u32, number: u64, rewinds: bool) -> Self {
        Self::Subscriber(Subscriber::new(group.into(), number, rewinds))
    }

    /// One that watches all keys of a cluster that was founded with this `routing`.
    pub(crate) fn watcher(routing: Routing) -> Self {
        Self::Watcher(Watcher::new(routing))
    }

    /// Takes a call that has failed.
    pub(super) fn handle_failure(&mut self, routing: Routing, env: &mut Env) {
        match self {
            Self::Subscriber(subscriber) => subscriber.handle_failure(),
            Self::Watcher(watcher) => watcher.handle_failure(routing, env),
            Self::ExpiringWriter(_) | Self::StaleReader => {}
        }
    }

    pub(super) fn next_call(&mut self, client: usize, env: &mut Env) -> Request {
        let (token, key) = (UNRECORDED + env.scheduled() * 64 + client, &[b't', env.rng().u8(..4)][..]);
        let encode = |command: Command<'_>| command.encode().expect("it is small");
        let (kind, to, bytes) = match self {
            Self::Subscriber(subscriber) => subscriber.next_call(),
            Self::Watcher(watcher) => watcher.next_call(),
            Self::StaleReader => {
                let read =
                    TxnRequest::Read { horizon: Version(0), query: encode(Command::Get { key }).into() };
                (Kind::StaleRead, loggos_kv::route(key).into(), probe::tag(token, &read.encode()))
            }
            Self::ExpiringWriter(lifetime) => {
                let lifetime = if key[1] == 0 { LONG_LIFETIME } else { env.up_to(*lifetime) };
                let micros = lifetime.as_micros() as u64;
                let write = Command::Write { key, condition: Condition::Always, value: Some(key), micros };
                (Kind::Write, loggos_kv::route(key).into(), probe::tag(token, &encode(write)))
            }
        };
        Request { kind, version: 1, to, bytes, token }
    }

    pub(super) fn check_reply(
        &mut self,
        client: usize,
        reply: &Bytes,
        routing: Routing,
        order: &TotalOrder,
        env: &mut Env,
    ) -> Verdict {
        let is_sound = match self {
            Self::Subscriber(subscriber) => return subscriber.check_reply(reply, routing, order, env),
            Self::Watcher(watcher) => return watcher.check_reply(reply, routing, order, env),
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
