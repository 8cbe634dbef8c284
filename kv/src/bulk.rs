//! Calls on many keys at once, each of which stands alone.

use bytes::Bytes;
use futures_util::future::join_all;
use loggos_client::{Error, internal, internal::Kind};

use crate::{
    Kv, Version,
    calls::{done, encode, interpret, value},
    command::Command,
    reply::Reply,
    route,
    transaction::Conflict,
};

impl Kv {
    /// [Puts](Self::put) each pair, and returns their results in the same order.
    ///
    /// This costs less than a task or a future for each. It is not a [transaction](Self::transact): each put
    /// succeeds or fails on its own, and they may take effect in any order, even two of the same key.
    ///
    /// ```no_run
    /// # async fn demo(kv: loggos_kv::Kv) -> Result<(), loggos_kv::Error> {
    /// let pairs = Vec::from_iter((0..10_000).map(|number| (format!("user:{number}"), "new")));
    /// for written in kv.put_all(&pairs).await {
    ///     written?;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn put_all(
        &self,
        pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Vec<Result<Version, Error>> {
        let commands =
            pairs.iter().map(|(key, value)| Command::Put { key: key.as_ref(), value: value.as_ref() });
        self.call_all(Kind::Write, commands.collect(), done).await
    }

    /// [Gets](Self::get) each key, and returns their results in the same order. Each is linearizable on its
    /// own. To see several keys as of one instant, use a [transaction](Self::transact).
    pub async fn get_all(&self, keys: &[impl AsRef<[u8]>]) -> Vec<Result<Option<Bytes>, Error>> {
        self.call_all(Kind::Read, keys.iter().map(|key| Command::Get { key: key.as_ref() }).collect(), value)
            .await
    }

    async fn call_all<T>(
        &self,
        kind: Kind,
        commands: Vec<Command<'_>>,
        read: fn(Reply<'_>, &Bytes) -> Option<T>,
    ) -> Vec<Result<T, Error>> {
        let mut replies = internal::call_all(self.client(), kind, commands.iter().map(routed)).await;
        let mut waits = Vec::new();
        for (reply, command) in replies.iter_mut().zip(&commands) {
            if reply.as_ref().is_ok_and(|reply| Conflict::of(reply).is_some()) {
                waits.push(async move {
                    *reply = match routed(command) {
                        Ok((route, bytes)) => self.wait_out(kind, route.into(), bytes.into()).await,
                        Err(error) => Err(error),
                    }
                });
            }
        }
        join_all(waits).await;
        replies.into_iter().map(|reply| interpret(&reply?, kind, read)).collect()
    }
}

fn routed(command: &Command<'_>) -> Result<(u64, Vec<u8>), Error> {
    Ok((route(command.key()), encode(*command)?))
}
