//! The calls that every target has.

use anyhow::ensure;
use bytes::Bytes;
use loggos_kv::{Kv, Transaction};

use crate::{etcd::Etcd, resp::Resp, workload::Key};

/// A client. Clones share its connections.
#[derive(Clone)]
pub(crate) enum Store {
    Loggos(Kv),
    Etcd(Etcd),
    Resp(Resp),
}

impl Store {
    pub(crate) fn kv(&self) -> Option<&Kv> {
        if let Self::Loggos(kv) = self { Some(kv) } else { None }
    }

    pub(crate) async fn put(&self, key: &Key, value: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Loggos(kv) => Ok(kv.put(key, value).await.map(drop)?),
            Self::Etcd(etcd) => Box::pin(etcd.put(key, value)).await,
            Self::Resp(resp) => resp.call(&[b"SET", key, value]).await.map(drop),
        }
    }

    /// Sets all of `keys` or none. A key may be among them twice.
    pub(crate) async fn put_all(&self, mut keys: Vec<Key>, value: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::Loggos(kv) => {
                let puts = keys.iter().fold(Transaction::new(), |puts, key| puts.put(key, value));
                ensure!(kv.transact(&puts).await?.is_ok(), "a transaction with no condition was not run");
                Ok(())
            }
            Self::Etcd(etcd) => {
                // etcd refuses a transaction that puts a key twice.
                keys.sort_unstable();
                keys.dedup();
                etcd.put_all(keys, value).await
            }
            Self::Resp(resp) => {
                let pairs = keys.iter().flat_map(|key| [key, value]);
                let words = Vec::from_iter([&b"MSET"[..]].into_iter().chain(pairs));
                resp.call(&words).await.map(drop)
            }
        }
    }

    pub(crate) async fn get(&self, key: &Key) -> anyhow::Result<Option<Bytes>> {
        match self {
            Self::Loggos(kv) => Ok(kv.get(key).await?),
            Self::Etcd(etcd) => Box::pin(etcd.get(key)).await,
            Self::Resp(resp) => resp.call(&[b"GET", key]).await,
        }
    }
}
