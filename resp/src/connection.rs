//! One connection: read what has come, run it, write the replies.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use loggos_kv::{Kv, internal, internal::Command};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, sleep_until, timeout},
};

use crate::{
    budget::BufferReservation,
    job::Job,
    limits::{BUFFER_BYTES, FREE_BYTES, HANDSHAKE_TIMEOUT, LINGER, UNSENT_BYTES, WRITE_TIMEOUT},
    parse::{Malformed, Parser},
    peer::Peer,
    pipeline::{PipelineBatch, is_unknown},
    server::Server,
    session::{Session, Then},
    value::{Value, error},
};

const READ_BYTES: usize = 32 << 10;

struct Connection<'a, S> {
    server: &'a Server,
    kv: Kv,
    io: BufferedStream<S>,
    parser: Parser,
    session: Session,
    /// The job that had to wait for the last batch.
    deferred: Option<(Job, Then)>,
    reservation: BufferReservation<'a>,
}

/// A stream, and what is buffered for each direction.
struct BufferedStream<S> {
    stream: S,
    input: BytesMut,
    output: BytesMut,
}

/// Serves a client until either side is done, or the server closes its connections.
pub(crate) async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, peer: Peer) {
    let server = &*peer.server().clone();
    let mut connection = Connection {
        server,
        kv: server.kv(),
        io: BufferedStream { stream, input: BytesMut::new(), output: BytesMut::new() },
        parser: Parser::default(),
        session: Session::new(peer),
        deferred: None,
        reservation: server.reserve_buffers(),
    };
    if connection.run().await.is_ok() {
        let _ = connection.io.close().await;
    }
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Connection<'a, S> {
    async fn run(&mut self) -> io::Result<()> {
        let (authenticate_by, mut closing) = (Instant::now() + HANDSHAKE_TIMEOUT, self.server.closing());
        while !closing.is_set() {
            let is_authenticated = self.session.peer().is_authenticated();
            if !is_authenticated && (Instant::now() >= authenticate_by || self.io.output.len() > FREE_BYTES) {
                break;
            }
            if let Some((job, then)) = self.next_job() {
                if self.answer(job, then).await? == Then::Close {
                    break;
                }
                continue;
            }
            self.io.send_without_waiting().await?;
            if !self.has_room() {
                let reason = format!("the node's connections buffer more than {BUFFER_BYTES} bytes");
                error(reason).encode(self.session.peer().protocol(), &mut self.io.output);
                break;
            }
            tokio::select! {
                biased;
                is_open = self.io.exchange() => if !is_open? { break },
                () = &mut closing => break,
                () = async { sleep_until(authenticate_by).await }, if !is_authenticated => break,
            }
        }
        Ok(())
    }

    fn next_job(&mut self) -> Option<(Job, Then)> {
        if self.deferred.is_some() {
            return self.deferred.take();
        }
        match self.parser.next(&mut self.io.input, self.session.peer().is_authenticated()) {
            Ok(words) => Some(self.session.plan(&words?)),
            Err(Malformed(reason)) => Some((error(format!("Protocol error: {reason}")).into(), Then::Close)),
        }
    }

    /// Runs a job, with those behind it that can run at the same time, and says what may follow. After a
    /// write that may yet take effect, nothing may: no later command could be ordered after it.
    async fn answer(&mut self, job: Job, then: Then) -> io::Result<Then> {
        if let Some(command) = job.as_plain().filter(|_| self.io.input.is_empty()) {
            // A plain read cannot be told to read less. Without room for any value, it runs as a batch.
            let is_read = matches!(command, Command::Get { .. });
            let permit = if is_read { self.server.try_admit_value() } else { None };
            if !is_read || permit.is_some() {
                let output = self.io.while_sending(pin!(internal::run_plain(&self.kv, command))).await;
                let then = if is_unknown(&output) { Then::Close } else { then };
                let reply = match output {
                    Ok(output) => (job.render)(self.session.peer_mut(), &[output]),
                    Err(failure) => failure.into(),
                };
                return self.reply(reply).await.map(|()| then);
            }
        }
        let (mut batch, then) = self.gather(job, then);
        self.io.while_sending(pin!(batch.run(self.server, &self.kv))).await;
        while let Some(reply) = batch.reply(self.server, &self.kv, self.session.peer_mut()).await {
            self.reply(reply).await?;
        }
        Ok(if batch.is_in_doubt() { Then::Close } else { then })
    }

    /// Takes as many of the requests that have come as can run together with `job`.
    fn gather(&mut self, mut job: Job, mut then: Then) -> (PipelineBatch<'a>, Then) {
        let mut batch = PipelineBatch::default();
        loop {
            let is_last = then != Then::GoOn || self.io.input.is_empty();
            if let Some(job) = batch.offer(job, is_last) {
                self.deferred = Some((job, then));
                return (batch, Then::GoOn);
            }
            let next = if is_last || batch.is_full() { None } else { self.next_job() };
            let Some(next) = next else { return (batch, then) };
            (job, then) = next;
        }
    }

    async fn reply(&mut self, reply: Value) -> io::Result<()> {
        reply.encode(self.session.peer().protocol(), &mut self.io.output);
        // Many clients send a whole pipeline before they read, so replies pile up as far as they may.
        if self.io.output.len() > FREE_BYTES && (self.io.output.len() > UNSENT_BYTES || !self.has_room()) {
            self.io.send().await?;
        }
        Ok(())
    }

    fn has_room(&mut self) -> bool {
        self.reservation
            .set(self.io.input.len() + self.io.output.len() + self.parser.size() + self.session.size())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> BufferedStream<S> {
    /// Waits until some bytes have come or gone, and says whether more may come.
    async fn exchange(&mut self) -> io::Result<bool> {
        shrink(&mut self.input);
        self.input.reserve(READ_BYTES);
        let unsent = self.output.len();
        let progress = poll_fn(|cx| match self.poll_send(cx)? {
            _ if self.output.len() < unsent => Poll::Ready(Ok(true)),
            _ => pin!(self.stream.read_buf(&mut self.input)).poll(cx).map_ok(|count| count > 0),
        });
        if unsent == 0 { progress.await } else { timeout(WRITE_TIMEOUT, progress).await? }
    }

    /// Sends what the stream takes at once. That is nearly always all, and then no timer is needed.
    async fn send_without_waiting(&mut self) -> io::Result<()> {
        poll_fn(|cx| match self.poll_send(cx) {
            Poll::Pending => Poll::Ready(Ok(())),
            sent => sent,
        })
        .await
    }

    /// A failure to send shows again later: what is under way runs to its end first.
    async fn while_sending<T>(&mut self, mut work: Pin<&mut impl Future<Output = T>>) -> T {
        poll_fn(|cx| {
            let _ = self.poll_send(cx);
            work.as_mut().poll(cx)
        })
        .await
    }

    /// Sends all, for as long as the client keeps reading.
    async fn send(&mut self) -> io::Result<()> {
        loop {
            let before = self.output.len();
            match timeout(WRITE_TIMEOUT, poll_fn(|cx| self.poll_send(cx))).await {
                Err(_) if self.output.len() < before => {}
                sent => return sent?,
            }
        }
    }

    /// Closing with unread input would reset the connection, and the client might never see the last reply.
    async fn close(&mut self) -> io::Result<()> {
        self.input = BytesMut::new();
        let (mut reader, mut writer) = tokio::io::split(&mut self.stream);
        let discard = async { tokio::io::copy(&mut reader, &mut tokio::io::sink()).await };
        let send = async {
            while !self.output.is_empty() {
                timeout(WRITE_TIMEOUT, writer.write_buf(&mut self.output)).await??;
            }
            timeout(WRITE_TIMEOUT, writer.shutdown()).await?
        };
        let mut discard = pin!(futures_util::future::maybe_done(discard));
        tokio::select! {
            sent = send => sent?,
            () = async { discard.as_mut().await; std::future::pending().await } => {}
        }
        Ok(timeout(LINGER, discard).await?)
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.output.advance(count),
            }
        }
        shrink(&mut self.output);
        Pin::new(&mut self.stream).poll_flush(cx)
    }
}

/// Gives back the memory that a large request or reply has left behind.
fn shrink(buffer: &mut BytesMut) {
    if buffer.len() < READ_BYTES && buffer.try_reclaim(4 * FREE_BYTES) {
        *buffer = BytesMut::from(&buffer[..]);
    }
}
