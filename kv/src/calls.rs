//! The store's typed calls.

use bytes::Bytes;
use loggos_client::{Cause, Client, Error};

use crate::{Command, Reply, route};

/// A handle on the key-value store. Every call is linearizable, and a write runs exactly once.
/// Keys and values are any bytes. Clones share one [`Client`].
#[derive(Clone)]
pub struct Kv(Client);

impl Kv {
    /// The store of the cluster that `client` reaches.
    pub fn new(client: Client) -> Self {
        Self(client)
    }

    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// The value of `key`, if it has one.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        self.call(Command::Get { key: key.as_ref() }, found).await
    }

    /// Sets `key` to `value`.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        let command = Command::Put { key: key.as_ref(), value: value.as_ref() };
        self.call(command, |reply, _| (reply == Reply::Done).then_some(())).await
    }

    /// Removes `key`, and says whether it had a value.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let existed = |reply: Reply<'_>, _: &Bytes| {
            matches!(reply, Reply::Done | Reply::Absent).then_some(reply == Reply::Done)
        };
        self.call(Command::Delete { key: key.as_ref() }, existed).await
    }

    /// Sets `key` to `new` if it holds `expected`, where `None` stands for no value.
    /// Otherwise nothing changes, and the inner error is what it does hold.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Result<(), Option<Bytes>>, Error> {
        let command = Command::CompareAndSwap { key: key.as_ref(), expected, new };
        self.call(
            command,
            |reply, bytes| if reply == Reply::Done { Some(Ok(())) } else { found(reply, bytes).map(Err) },
        )
        .await
    }

    /// Adds `by` to the decimal integer in `key`, or to 0 if it has no value, and returns the sum.
    /// Any other value, or an overflow, fails with [`Cause::Invalid`].
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        let sum = |reply: Reply<'_>, _: &Bytes| if let Reply::Number(sum) = reply { Some(sum) } else { None };
        self.call(Command::Increment { key: key.as_ref(), by }, sum).await
    }

    async fn call<T>(
        &self,
        command: Command<'_>,
        read: impl FnOnce(Reply<'_>, &Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let invalid = |reason: String| Error::DidNotHappen(Cause::Invalid(reason));
        let (route, encoded) =
            (route(command.key()), command.encode().map_err(|error| invalid(error.to_string()))?);
        let (bytes, failed): (_, fn(Cause) -> Error) = match command {
            Command::Get { .. } => (self.0.read(route, encoded).await?, Error::DidNotHappen),
            _ => (self.0.write(route, encoded).await?, Error::OutcomeUnknown),
        };
        match Reply::decode(&bytes) {
            Some(Reply::Refused(reason)) => Err(invalid(reason.into())),
            reply => reply
                .and_then(|reply| read(reply, &bytes))
                .ok_or_else(|| failed(Cause::BadReply("is not one that the key-value store gives"))),
        }
    }
}

fn found(reply: Reply<'_>, bytes: &Bytes) -> Option<Option<Bytes>> {
    match reply {
        Reply::Value(value) => Some(Some(bytes.slice_ref(value))),
        Reply::Absent => Some(None),
        _ => None,
    }
}
