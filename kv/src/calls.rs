//! The store's calls on one key.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{
    Client, Error, Stamp, internal,
    internal::{Destination, Kind},
};
use loggos_core::Routing;

use crate::{
    Condition, Version,
    command::Command,
    error::{BAD_REPLY, invalid},
    reply::Reply,
    route,
    transaction::{
        Conflict, Driver, Network, Output, Sweeps, TxnRequest, Unfinished, await_own_locks, plain,
    },
    value::StoredValue,
};

/// A handle on the key-value store. Every call on one key but `get_stale` is linearizable, and a write runs
/// exactly once. Keys and values are any bytes. Clones share one [`Client`].
#[derive(Clone)]
pub struct Kv(Network);

/// A key, and what it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// The write that made it so.
    pub version: Version,
    /// When it is to be removed, by the log's time.
    pub expiry: Option<Stamp>,
}

impl Entry {
    /// Takes a stored value that lies within `reply`.
    pub(crate) fn new(
        key: Bytes,
        StoredValue { version, expiry, value }: StoredValue<'_>,
        reply: &Bytes,
    ) -> Self {
        Self { key, value: reply.slice_ref(value), version, expiry }
    }
}

/// What came of a conditional write: its version, or else what the key holds. Then nothing was changed.
pub type Written = Result<Version, Option<Entry>>;

impl Kv {
    /// The store of the cluster that a client, or a node's handle, reaches.
    pub fn new(client: impl Into<Client>) -> Self {
        Self(Network { client: client.into(), sweeps: Sweeps::default(), resident: None })
    }

    /// The same store, for one resident caller.
    pub(crate) fn for_resident(&self, client: Client, unfinished: Unfinished) -> Self {
        Self(Network { client, sweeps: self.0.sweeps.clone(), resident: Some(unfinished) })
    }

    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// The value of `key`, if it has one.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let key = key.as_ref();
        self.call(move || Command::Get { key }, value).await
    }

    /// The same from a nearby replica, which [may be behind](Client::read_stale). It waits for no
    /// transaction.
    pub async fn get_stale(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let key = key.as_ref();
        let query = TxnRequest::Read { horizon: Version(0), query: encode(Command::Get { key })?.into() };
        let reply = self.client().read_stale(route(key), query.encode()).await?;
        interpret(&reply, Kind::Read, value)
    }

    /// The value of `key` with its version and expiry, if it has one.
    pub async fn entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>, Error> {
        let key = key.as_ref();
        self.call(move || Command::Get { key }, |reply, bytes| entry(key, reply, bytes)).await
    }

    /// Sets `key` to `value`, for good.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Version, Error> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.call(move || Command::Put { key, value }, done).await
    }

    /// Sets `key` to `value` if `condition` holds. With a `lifetime` the key is removed that long
    /// after this write, by the log's time, unless it is set again before.
    pub async fn put_if(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        condition: Condition<'_>,
        lifetime: Option<Duration>,
    ) -> Result<Written, Error> {
        let micros = lifetime.map_or(0, micros);
        self.write(Command::Write { key: key.as_ref(), condition, value: Some(value.as_ref()), micros }).await
    }

    /// Removes `key`, and says whether it had a value.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        Ok(self.write(Command::Delete { key: key.as_ref() }).await?.is_ok())
    }

    /// Removes `key` if it has a value, and `condition` holds.
    pub async fn delete_if(&self, key: impl AsRef<[u8]>, condition: Condition<'_>) -> Result<Written, Error> {
        self.write(Command::Write { key: key.as_ref(), condition, value: None, micros: 0 }).await
    }

    /// Adds `by` to the decimal integer in `key`, or to 0 if it has no value, and returns the sum. Any other
    /// value, or an overflow, fails with [`Cause::Invalid`](crate::Cause::Invalid). An expiry is kept.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        let sum =
            |reply: Reply<'_>, _: &Bytes| if let Reply::Number(sum, _) = reply { Some(sum) } else { None };
        let key = key.as_ref();
        self.call(move || Command::Increment { key, by }, sum).await
    }

    /// Sends the plain command that stands for a step, and returns that step's output.
    pub(crate) async fn run_plain(&self, command: Command<'_>) -> Result<Output, Error> {
        if let Some(key) = self.0.resident.as_ref().and_then(|own| own.holding([command.key()].into_iter())) {
            Box::pin(await_own_locks(&self.0, key)).await;
        }
        let output = self.call(|| command, |reply, bytes| plain::output(command, reply, bytes));
        output.await.or_else(plain::failed_output)
    }

    async fn write(&self, command: Command<'_>) -> Result<Written, Error> {
        let written = |reply: Reply<'_>, bytes: &Bytes| match reply {
            Reply::Done(version) => Some(Ok(version)),
            reply => entry(command.key(), reply, bytes).map(Err),
        };
        self.call(|| command, written).await
    }

    /// There may be thousands of these futures, so one keeps no command: it has that made again if need be.
    async fn call<'a, T>(
        &self,
        command: impl Fn() -> Command<'a>,
        read: impl FnOnce(Reply<'_>, &Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let kind = if matches!(command(), Command::Get { .. }) { Kind::Read } else { Kind::Write };
        let call = internal::call(self.client(), kind, route(command().key()).into(), encode(command())?);
        let mut reply = call.await?;
        if Conflict::of(&reply).is_some() {
            let wait =
                Box::pin(self.wait_out(kind, route(command().key()).into(), encode(command())?.into()));
            reply = wait.await?;
        }
        interpret(&reply, kind, read)
    }

    /// Sends a query that is for no one key.
    pub(crate) async fn ask(&self, to: Destination, query: &[u8]) -> Result<Bytes, Error> {
        match internal::call(self.client(), Kind::Read, to, query).await? {
            reply if Conflict::of(&reply).is_none() => Ok(reply),
            _ => self.wait_out(Kind::Read, to, Bytes::copy_from_slice(query)).await,
        }
    }

    /// Sends a plain command or query again, after a transaction has held it up.
    pub(crate) async fn wait_out(&self, kind: Kind, to: Destination, bytes: Bytes) -> Result<Bytes, Error> {
        match (kind, self.driver().await?) {
            (Kind::Write, driver) => driver.write(bytes.into()).await,
            (_, driver) => driver.read(to, bytes).await,
        }
    }

    pub(crate) async fn driver(&self) -> Result<Driver<Network>, Error> {
        // Its host must know the routing.
        self.routing().await.map(|_| Driver::new(self.0.clone(), self.client().timeout()))
    }

    pub(crate) async fn routing(&self) -> Result<Routing, Error> {
        Ok(self.client().layout().await?.routing())
    }
}

pub(crate) fn micros(lifetime: Duration) -> u64 {
    lifetime.as_micros().clamp(1, u64::MAX.into()) as u64
}

pub(crate) fn encode(command: Command<'_>) -> Result<Vec<u8>, Error> {
    command.encode().map_err(invalid)
}

/// What `read` makes of the reply to a call of this `kind`.
pub(crate) fn interpret<T>(
    bytes: &Bytes,
    kind: Kind,
    read: impl FnOnce(Reply<'_>, &Bytes) -> Option<T>,
) -> Result<T, Error> {
    match Reply::decode(bytes) {
        Some(Reply::Refused(reason)) => Err(invalid(reason)),
        reply => reply.and_then(|reply| read(reply, bytes)).ok_or_else(|| kind.doubt(BAD_REPLY)),
    }
}

pub(crate) fn done(reply: Reply<'_>, _: &Bytes) -> Option<Version> {
    if let Reply::Done(version) = reply { Some(version) } else { None }
}

pub(crate) fn value(reply: Reply<'_>, bytes: &Bytes) -> Option<Option<Bytes>> {
    match reply {
        Reply::Found(stored) => Some(Some(bytes.slice_ref(stored.value))),
        reply => (reply == Reply::Absent).then_some(None),
    }
}

fn entry(key: &[u8], reply: Reply<'_>, bytes: &Bytes) -> Option<Option<Entry>> {
    match reply {
        Reply::Found(stored) => Some(Some(Entry::new(Bytes::copy_from_slice(key), stored, bytes))),
        reply => (reply == Reply::Absent).then_some(None),
    }
}
