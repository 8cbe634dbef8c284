//! A pipelining client of the Redis protocol, for commands whose reply is one string.

use std::{
    collections::VecDeque,
    convert::Infallible,
    io::Write,
    net::SocketAddr,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering},
    },
};

use anyhow::{Context, anyhow, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use loggos_client::Client;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::{Notify, oneshot},
    task::JoinSet,
    time::timeout,
};

/// The longest reply that is waited for.
const REPLY_BYTES: usize = loggos_kv::VALUE_BYTES + 64;

type Reply = anyhow::Result<Option<Bytes>>;

/// A client of the Redis protocol. Clones share its connections.
#[derive(Clone)]
pub struct Resp(Arc<Pool>);

struct Pool {
    connections: Vec<Arc<Connection>>,
    turn: AtomicUsize,
    _carriers: JoinSet<()>,
}

#[derive(Default)]
struct Connection {
    queue: Mutex<Queue>,
    bell: Notify,
}

#[derive(Default)]
struct Queue {
    unsent: Vec<u8>,
    callers: VecDeque<oneshot::Sender<Reply>>,
    /// Why the connection has ended. It is not opened again.
    ending: Option<String>,
}

impl Resp {
    /// Connections to each server.
    pub(crate) const CONNECTIONS: usize = 2;

    /// Connects to each of `servers`. Calls take the connections in turn.
    pub async fn connect(servers: &[SocketAddr]) -> anyhow::Result<Self> {
        let (mut connections, mut carriers) = (Vec::new(), JoinSet::new());
        for &server in servers.iter().cycle().take(servers.len() * Self::CONNECTIONS) {
            let (stream, connection) = (crate::machine::dial(server).await?, Arc::<Connection>::default());
            carriers.spawn(connection.clone().carry(stream));
            connections.push(connection);
        }
        Ok(Self(Arc::new(Pool { connections, turn: AtomicUsize::new(0), _carriers: carriers })))
    }

    /// Sends a command at once. The reply is its string, if it is a bulk string.
    pub fn call(&self, words: &[&[u8]]) -> impl Future<Output = Reply> + use<> {
        let Pool { connections, turn, .. } = &*self.0;
        let connection = &connections[turn.fetch_add(1, Ordering::Relaxed) % connections.len()];
        let ((caller, reply), mut queue) = (oneshot::channel(), connection.queue());
        if let Some(ending) = &queue.ending {
            let _ = caller.send(Err(anyhow!("{ending}")));
        } else {
            encode(words, &mut queue.unsent).expect("a vector takes all that is written");
            queue.callers.push_back(caller);
            connection.bell.notify_one();
        }
        async {
            // A call that fails at once must not keep the thread.
            tokio::task::consume_budget().await;
            reply.await?
        }
    }
}

impl Connection {
    async fn carry(self: Arc<Self>, mut stream: TcpStream) {
        let (reader, writer) = stream.split();
        let Err(ending) = tokio::select! {
            ended = self.read(reader) => ended,
            ended = self.write(writer) => ended,
        };
        let (mut queue, ending) = (self.queue(), format!("the connection has ended: {ending}"));
        for caller in queue.callers.drain(..) {
            let _ = caller.send(Err(anyhow!("{ending}")));
        }
        queue.ending = Some(ending);
    }

    async fn write(&self, mut writer: impl AsyncWriteExt + Unpin) -> anyhow::Result<Infallible> {
        let mut bytes = Vec::new();
        loop {
            self.bell.notified().await;
            std::mem::swap(&mut bytes, &mut self.queue().unsent);
            writer.write_all(&bytes).await?;
            bytes.clear();
        }
    }

    async fn read(&self, mut reader: impl AsyncReadExt + Unpin) -> anyhow::Result<Infallible> {
        let mut bytes = BytesMut::new();
        loop {
            bytes.reserve(1 << 16);
            let was_awaited = !self.queue().callers.is_empty();
            match timeout(Client::TIMEOUT, reader.read_buf(&mut bytes)).await {
                Ok(read) => ensure!(read? > 0, "the server closed it"),
                Err(_) => ensure!(!was_awaited, "no reply came in {:?}", Client::TIMEOUT),
            }
            let mut queue = self.queue();
            while let Some(reply) = decode(&mut bytes)? {
                let _ = queue.callers.pop_front().context("a reply came to no command")?.send(reply);
            }
            ensure!(bytes.len() <= REPLY_BYTES, "a reply has over {REPLY_BYTES} bytes");
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().expect("no worker panics")
    }
}

fn encode(words: &[&[u8]], out: &mut Vec<u8>) -> std::io::Result<()> {
    write!(out, "*{}\r\n", words.len())?;
    for word in words {
        write!(out, "${}\r\n", word.len())?;
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
    Ok(())
}

/// Takes the first reply, if all of it is there.
fn decode(bytes: &mut BytesMut) -> anyhow::Result<Option<Reply>> {
    let Some(end) = bytes.windows(2).position(|pair| pair == b"\r\n") else { return Ok(None) };
    let reply = match &bytes[..end] {
        [b'+', ..] | b"$-1" => Ok(None),
        [b'-', reason @ ..] => Err(anyhow!("{}", reason.escape_ascii())),
        [b'$', digits @ ..] => {
            let length = str::from_utf8(digits)?.parse::<u32>()? as usize;
            let whole = (bytes.len() >= end + length + 4).then(|| bytes.split_to(end + length + 4).freeze());
            return Ok(whole.map(|whole| Ok(Some(whole.slice(end + 2..end + 2 + length)))));
        }
        line => bail!("expected a Redis reply, found \"{}\"", line[..end.min(40)].escape_ascii()),
    };
    bytes.advance(end + 2);
    Ok(Some(reply))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_read_wherever_the_stream_is_cut() {
        let (mut bytes, mut replies) = (BytesMut::new(), Vec::new());
        for &byte in b"+OK\r\n$4\r\n\r\nab\r\n$-1\r\n-ERR no\r\n$0\r\n\r\n" {
            bytes.extend([byte]);
            replies.extend(decode(&mut bytes).unwrap().map(|reply| reply.map_err(|error| error.to_string())));
        }
        let found = |text: &'static str| Ok(Some(text.into()));
        assert_eq!(replies, [Ok(None), found("\r\nab"), Ok(None), Err("ERR no".into()), found("")]);
        assert!(decode(&mut "HTTP/1.1 400\r\n".into()).unwrap_err().to_string().contains("HTTP/1.1 400"));
    }
}
