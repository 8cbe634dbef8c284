//! The two calls that every target has.

use bytes::Bytes;
use loggos_kv::Kv;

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

    pub(crate) async fn get(&self, key: &Key) -> anyhow::Result<Option<Bytes>> {
        match self {
            Self::Loggos(kv) => Ok(kv.get(key).await?),
            Self::Etcd(etcd) => Box::pin(etcd.get(key)).await,
            Self::Resp(resp) => resp.call(&[b"GET", key]).await,
        }
    }
}
