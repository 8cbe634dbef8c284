//! The store's calls on one key.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{Cause, Client, Error, Stamp, router::Kind};

use crate::{
    Command, Condition, Reply, Version,
    record::Record,
    route,
    transaction::{Driver, Network, Obstacle, Request, Sweeps},
};

pub(crate) const NONSENSE: Cause = Cause::BadReply("is not one that the key-value store gives");

/// A handle on the key-value store. Every call on one key is linearizable, and a write runs exactly
/// once. Keys and values are any bytes. Clones share one [`Client`].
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
    /// Takes a record that lies within `reply`.
    pub(crate) fn new(key: Bytes, Record { version, expiry, value }: Record<'_>, reply: &Bytes) -> Self {
        Self { key, value: reply.slice_ref(value), version, expiry }
    }
}

/// What came of a conditional write: its version, or else what the key holds. Then nothing was changed.
pub type Written = Result<Version, Option<Entry>>;

impl Kv {
    /// The store of the cluster that a client, or a node's handle, reaches.
    pub fn new(client: impl Into<Client>) -> Self {
        Self(Network { client: client.into(), sweeps: Sweeps::default() })
    }

    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// The value of `key`, if it has one.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        self.call(Command::Get { key: key.as_ref() }, value).await
    }

    /// The same from a nearby replica, which [may be behind](Client::read_stale). It waits for no transaction.
    pub async fn get_stale(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let key = key.as_ref();
        let query = Request::Read { horizon: Version(0), query: encode(Command::Get { key })?.into() };
        let reply = self.client().read_stale(route(key), query.encode()).await?;
        interpret(&reply, Error::DidNotHappen, value)
    }

    /// The value of `key` with its version and expiry, if it has one.
    pub async fn entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>, Error> {
        let key = key.as_ref();
        self.call(Command::Get { key }, |reply, bytes| entry(key, reply, bytes)).await
    }

    /// Sets `key` to `value`, for good.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Version, Error> {
        let done =
            |reply: Reply<'_>, _: &Bytes| if let Reply::Done(version) = reply { Some(version) } else { None };
        let call = self.call(Command::Put { key: key.as_ref(), value: value.as_ref() }, done);
        call.await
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

    /// Adds `by` to the decimal integer in `key`, or to 0 if it has no value, and returns the sum.
    /// Any other value, or an overflow, fails with [`Cause::Invalid`]. An expiry is kept.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        let sum =
            |reply: Reply<'_>, _: &Bytes| if let Reply::Number(sum, _) = reply { Some(sum) } else { None };
        self.call(Command::Increment { key: key.as_ref(), by }, sum).await
    }

    async fn write(&self, command: Command<'_>) -> Result<Written, Error> {
        let written = |reply: Reply<'_>, bytes: &Bytes| match reply {
            Reply::Done(version) => Some(Ok(version)),
            reply => entry(command.key(), reply, bytes).map(Err),
        };
        self.call(command, written).await
    }

    /// The command is encoded before the future is made, which keeps that small: there may be thousands.
    fn call<T, R: FnOnce(Reply<'_>, &Bytes) -> Option<T>>(
        &self,
        command: Command<'_>,
        read: R,
    ) -> impl Future<Output = Result<T, Error>> + use<'_, T, R> {
        let (route, is_read, encoded) =
            (route(command.key()), matches!(command, Command::Get { .. }), command.encode());
        async move {
            let encoded = encoded.map_err(invalid)?;
            let kind = if is_read { Kind::Read } else { Kind::Write };
            let reply = self.send(kind, route, &encoded).await?;
            interpret(&reply, if is_read { Error::DidNotHappen } else { Error::OutcomeUnknown }, read)
        }
    }

    /// Sends a plain command or query. Only if a transaction holds it up does it need a driver.
    pub(crate) async fn send(&self, kind: Kind, route: u64, bytes: &[u8]) -> Result<Bytes, Error> {
        match self.client().call(kind, route, bytes).await? {
            reply if Obstacle::of(&reply).is_none() => return Ok(reply),
            _ => {}
        }
        let wait = async move {
            match (kind, self.driver().await?) {
                (Kind::Write, driver) => driver.write(bytes.into()).await,
                (_, driver) => driver.read(route, Bytes::copy_from_slice(bytes)).await,
            }
        };
        Box::pin(wait).await
    }

    pub(crate) async fn driver(&self) -> Result<Driver<Network>, Error> {
        Ok(Driver::new(self.0.clone(), self.client().layout().await?.groups, self.client().timeout()))
    }
}

pub(crate) fn micros(lifetime: Duration) -> u64 {
    lifetime.as_micros().clamp(1, u64::MAX.into()) as u64
}

pub(crate) fn invalid(reason: impl ToString) -> Error {
    Error::DidNotHappen(Cause::Invalid(reason.to_string()))
}

pub(crate) fn encode(command: Command<'_>) -> Result<Vec<u8>, Error> {
    command.encode().map_err(invalid)
}

/// What `read` makes of a reply. One that makes no sense has `failed`.
pub(crate) fn interpret<T>(
    bytes: &Bytes,
    failed: fn(Cause) -> Error,
    read: impl FnOnce(Reply<'_>, &Bytes) -> Option<T>,
) -> Result<T, Error> {
    match Reply::decode(bytes) {
        Some(Reply::Refused(reason)) => Err(invalid(reason)),
        reply => reply.and_then(|reply| read(reply, bytes)).ok_or_else(|| failed(NONSENSE)),
    }
}

fn value(reply: Reply<'_>, bytes: &Bytes) -> Option<Option<Bytes>> {
    match reply {
        Reply::Found(record) => Some(Some(bytes.slice_ref(record.value))),
        reply => (reply == Reply::Absent).then_some(None),
    }
}

fn entry(key: &[u8], reply: Reply<'_>, bytes: &Bytes) -> Option<Option<Entry>> {
    match reply {
        Reply::Found(record) => Some(Some(Entry::new(Bytes::copy_from_slice(key), record, bytes))),
        reply => (reply == Reply::Absent).then_some(None),
    }
}
