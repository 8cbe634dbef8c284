//! One connection: read what has come, run it as a batch, write the replies.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use crate::{
    budget::BufferReservation,
    job::Job,
    limits::{BUFFER_BYTES, FREE_BYTES, HANDSHAKE_TIMEOUT, LINGER, UNSENT_BYTES, WRITE_TIMEOUT},
    parse::{Malformed, Parser},
    peer::Peer,
    pipeline::PipelineBatch,
    server::Server,
    session::{Session, Then},
    value::error,
};

const READ_BYTES: usize = 32 << 10;

struct Connection<'a, S> {
    server: &'a Server,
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

/// Serves a client until either side is done, or `closing` changes.
pub(crate) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    closing: watch::Receiver<()>,
) {
    let server = &*peer.server().clone();
    let mut connection = Connection {
        server,
        io: BufferedStream { stream, input: BytesMut::new(), output: BytesMut::new() },
        parser: Parser::default(),
        session: Session::new(peer),
        deferred: None,
        reservation: server.reserve_buffers(),
    };
    if connection.run(closing).await.is_ok() {
        let _ = connection.io.close().await;
    }
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Connection<'a, S> {
    async fn run(&mut self, mut closing: watch::Receiver<()>) -> io::Result<()> {
        let authenticate_by = Instant::now() + HANDSHAKE_TIMEOUT;
        while !closing.has_changed().unwrap_or(true) {
            let (batch, then) = self.gather();
            let is_authenticated = self.session.peer().is_authenticated();
            if !is_authenticated && (Instant::now() >= authenticate_by || self.io.output.len() > FREE_BYTES) {
                break;
            }
            if !batch.is_empty() {
                if !self.answer(batch).await? || then == Then::Close {
                    break;
                }
                continue;
            }
            if !self.has_room() {
                let reason = format!("the node's connections buffer more than {BUFFER_BYTES} bytes");
                error(reason).encode(self.session.peer().protocol(), &mut self.io.output);
                break;
            }
            tokio::select! {
                is_open = self.io.exchange() => if !is_open? { break },
                _ = closing.changed() => break,
                () = async { sleep_until(authenticate_by).await }, if !is_authenticated => break,
            }
        }
        Ok(())
    }

    /// Takes as many of the requests that have come as can run together.
    fn gather(&mut self) -> (PipelineBatch<'a>, Then) {
        let mut batch = PipelineBatch::default();
        while !batch.is_full() {
            let (job, then) = match self.deferred.take() {
                Some(deferred) => deferred,
                None => match self.parser.next(&mut self.io.input, self.session.peer().is_authenticated()) {
                    Ok(Some(words)) => self.session.plan(&words),
                    Ok(None) => break,
                    Err(Malformed(reason)) => {
                        (error(format!("Protocol error: {reason}")).into(), Then::Close)
                    }
                },
            };
            self.deferred = batch.offer(job).map(|job| (job, then));
            match (&self.deferred, then) {
                (Some(_), _) => break,
                (None, Then::GoOn) => {}
                (None, then) => return (batch, then),
            }
        }
        (batch, Then::GoOn)
    }

    /// Runs a batch, and says whether another may follow.
    async fn answer(&mut self, mut batch: PipelineBatch<'a>) -> io::Result<bool> {
        self.io.while_sending(batch.run(self.server)).await;
        while let Some(reply) = batch.reply(self.server, self.session.peer_mut()).await {
            reply.encode(self.session.peer().protocol(), &mut self.io.output);
            // Many clients send a whole pipeline before they read, so replies pile up as far as they may.
            if self.io.output.len() > FREE_BYTES && (self.io.output.len() > UNSENT_BYTES || !self.has_room())
            {
                self.io.send().await?;
            }
        }
        Ok(!batch.is_in_doubt())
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

    /// A failure to send shows again later: what is under way runs to its end first.
    async fn while_sending(&mut self, work: impl Future<Output = ()>) {
        let mut work = pin!(work);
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
