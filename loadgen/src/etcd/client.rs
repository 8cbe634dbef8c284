//! Unary gRPC calls to etcd's leader, which spares them the hop that any other member would add.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::{HeaderMap, Request};
use prost::Message;

use super::wire::{AskStatus, Call, Put, Range, RequestOp, Transaction};
use crate::workload::Key;

/// Longer than etcd's own time-out, so that its errors are the ones that show.
const TIMEOUT: Duration = Duration::from_secs(30);
/// So large that HTTP/2's flow control never holds a reply back. No reply is larger.
const WINDOW_BYTES: u32 = 64 << 20;
/// A message follows a flag and its length.
const PREFIX: usize = 5;

#[derive(Clone)]
pub(crate) struct Etcd {
    connection: SendRequest<Bytes>,
    pub(crate) version: Arc<str>,
}

impl Etcd {
    /// Connects to the one of `members` that leads.
    pub(crate) async fn connect(members: &[SocketAddr]) -> anyhow::Result<Self> {
        for &member in members {
            let asked = async {
                let mut settings = h2::client::Builder::new();
                settings.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
                let (connection, carrier) = settings.handshake(crate::machine::dial(member).await?).await?;
                tokio::spawn(carrier);
                let etcd = Self { connection, version: "".into() };
                anyhow::Ok((etcd.call(AskStatus {}).await?, etcd))
            };
            let (status, etcd) = asked.await.with_context(|| format!("no etcd answers at {member}"))?;
            if status.header.is_some_and(|header| header.member == status.leader) {
                return Ok(Self { version: status.version.into(), ..etcd });
            }
        }
        bail!("none of these etcd members is the leader")
    }

    pub(crate) async fn put(&self, key: &Key, value: &[u8]) -> anyhow::Result<()> {
        self.call(Put { key: key.into(), value: value.into() }).await
    }

    /// The keys must differ.
    pub(crate) async fn put_all(&self, keys: Vec<Key>, value: &[u8]) -> anyhow::Result<()> {
        let op =
            |key: Key| RequestOp { range: None, put: Some(Put { key: key.into(), value: value.into() }) };
        self.call(Transaction { ops: keys.into_iter().map(op).collect() }).await.map(drop)
    }

    /// The value of each key, from one linearizable transaction.
    pub(crate) async fn get_all(&self, keys: &[Key]) -> anyhow::Result<Vec<Option<Bytes>>> {
        let op = |key: &Key| RequestOp { range: Some(Range { key: key.into() }), put: None };
        let found = self.call(Transaction { ops: keys.iter().map(op).collect() }).await?.ops;
        ensure!(found.len() == keys.len(), "etcd answered {} of {} reads", found.len(), keys.len());
        Ok(found.into_iter().map(|op| Some(op.range?.pairs.pop()?.value)).collect())
    }

    pub(crate) async fn get(&self, key: &Key) -> anyhow::Result<Option<Bytes>> {
        Ok(self.call(Range { key: key.into() }).await?.pairs.pop().map(|pair| pair.value))
    }

    async fn call<C: Call>(&self, call: C) -> anyhow::Result<C::Reply> {
        // A call that fails at once must not keep the thread.
        tokio::task::consume_budget().await;
        let mut body = BytesMut::with_capacity(PREFIX + call.encoded_len());
        body.put_u8(0);
        body.put_u32(call.encoded_len() as u32);
        call.encode(&mut body)?;
        let reply = tokio::time::timeout(TIMEOUT, self.exchange(C::PATH, body.freeze())).await;
        let reply = reply.context("etcd does not answer")??;
        Ok(C::Reply::decode(reply.get(PREFIX..).context("etcd's reply is cut short")?)?)
    }

    async fn exchange(&self, path: &'static str, body: Bytes) -> anyhow::Result<Vec<u8>> {
        let uri = http::Uri::builder().scheme("http").authority("etcd").path_and_query(path).build()?;
        let request = Request::post(uri).header("content-type", "application/grpc").header("te", "trailers");
        let (response, mut stream) =
            self.connection.clone().ready().await?.send_request(request.body(())?, false)?;
        stream.send_data(body, true)?;
        let ((head, mut stream), mut reply) = (response.await?.into_parts(), Vec::new());
        while let Some(chunk) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
            ensure!(reply.len() <= WINDOW_BYTES as usize, "etcd's reply has over {WINDOW_BYTES} bytes");
        }
        // A call that fails at once has its verdict in the head.
        verdict(&stream.trailers().await?.unwrap_or(head.headers)).map(|()| reply)
    }
}

fn verdict(trailers: &HeaderMap) -> anyhow::Result<()> {
    let text = |name| trailers.get(name).and_then(|value| value.to_str().ok());
    match text("grpc-status") {
        Some("0") => Ok(()),
        Some(status) => bail!("{} (gRPC status {status})", text("grpc-message").unwrap_or_default()),
        None => bail!("the reply has no gRPC status"),
    }
}
