//! Many calls at once.

use bytes::Bytes;

use crate::{Client, Error, router::Kind};

impl Client {
    /// [Proposes](Self::propose) each command on its route, and returns their results in the same order.
    ///
    /// This costs less than a task or a future for each. It is not a transaction: each command succeeds or
    /// fails on its own, and they may take effect in any order. If they are more than a client holds, the
    /// later ones begin as the earlier ones end, and the time-out of each counts from when its turn comes.
    ///
    /// ```no_run
    /// # async fn demo(client: loggos_client::Client) -> Result<(), loggos_client::Error> {
    /// let commands = (0..1000).map(|account| (account, format!("open {account}")));
    /// for reply in client.propose_all(commands).await {
    ///     println!("{:?}", reply?);
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn propose_all(
        &self,
        commands: impl IntoIterator<Item = (u64, impl AsRef<[u8]>)>,
    ) -> Vec<Result<Bytes, Error>> {
        self.call_all(Kind::Write, commands.into_iter().map(Ok)).await
    }

    /// The same for [reads](Self::read). Each is linearizable on its own, and together they are no snapshot.
    pub async fn read_all(
        &self,
        queries: impl IntoIterator<Item = (u64, impl AsRef<[u8]>)>,
    ) -> Vec<Result<Bytes, Error>> {
        self.call_all(Kind::Read, queries.into_iter().map(Ok)).await
    }

    /// An item that is an error is its own result.
    pub(crate) async fn call_all(
        &self,
        kind: Kind,
        items: impl Iterator<Item = Result<(u64, impl AsRef<[u8]>), Error>>,
    ) -> Vec<Result<Bytes, Error>> {
        let mut calls = Vec::with_capacity(items.size_hint().0);
        for item in items {
            calls.push(match item {
                Ok((route, bytes)) => self.begin(kind, route.into(), bytes).await,
                Err(error) => Err(error),
            });
        }
        let mut results = Vec::with_capacity(calls.len());
        for call in calls {
            results.push(match call {
                Ok(outcome) => outcome.await,
                Err(error) => Err(error),
            });
        }
        results
    }
}
