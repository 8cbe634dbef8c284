//! One connection: read what has come, run it as a wave, write the replies.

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

use super::{
    Door,
    job::Job,
    limits::{BUFFER_BYTES, DEAFNESS, FAREWELL, FREE_BYTES, GREETING, Ration, UNSENT_BYTES},
    parse::{Malformed, Parser},
    peer::Peer,
    session::{Session, Then},
    value::error,
    wave::Wave,
};

const READ_BYTES: usize = 32 << 10;

struct Connection<'a, S> {
    door: &'a Door,
    wire: Wire<S>,
    parser: Parser,
    session: Session,
    /// The job that had to wait for the last wave.
    deferred: Option<(Job, Then)>,
    ration: Ration<'a>,
}

/// A stream, and what is buffered for each direction.
struct Wire<S> {
    stream: S,
    input: BytesMut,
    output: BytesMut,
}

/// Serves a client until either side is done, or `closing` changes.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    closing: watch::Receiver<()>,
) {
    let door = &*peer.door.clone();
    let mut connection = Connection {
        door,
        wire: Wire { stream, input: BytesMut::new(), output: BytesMut::new() },
        parser: Parser::default(),
        session: Session::new(peer),
        deferred: None,
        ration: Ration::of(&door.buffered),
    };
    if connection.converse(closing).await.is_ok() {
        let _ = connection.wire.close().await;
    }
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Connection<'a, S> {
    async fn converse(&mut self, mut closing: watch::Receiver<()>) -> io::Result<()> {
        let greeted_by = Instant::now() + GREETING;
        while !closing.has_changed().unwrap_or(true) {
            let (wave, then) = self.gather();
            let is_trusted = self.session.peer.is_trusted;
            if !is_trusted && (Instant::now() >= greeted_by || self.wire.output.len() > FREE_BYTES) {
                break;
            }
            if !wave.is_empty() {
                if !self.answer(wave).await? || then == Then::Close {
                    break;
                }
                continue;
            }
            if !self.has_room() {
                let reason = format!("the node's connections buffer more than {BUFFER_BYTES} bytes");
                error(reason).encode(self.session.peer.protocol, &mut self.wire.output);
                break;
            }
            tokio::select! {
                is_open = self.wire.exchange() => if !is_open? { break },
                _ = closing.changed() => break,
                () = async { sleep_until(greeted_by).await }, if !is_trusted => break,
            }
        }
        Ok(())
    }

    /// Takes as many of the requests that have come as can run together.
    fn gather(&mut self) -> (Wave<'a>, Then) {
        let mut wave = Wave::default();
        while !wave.is_full() {
            let (job, then) = match self.deferred.take() {
                Some(deferred) => deferred,
                None => match self.parser.next(&mut self.wire.input, self.session.peer.is_trusted) {
                    Ok(Some(words)) => self.session.plan(&words),
                    Ok(None) => break,
                    Err(Malformed(reason)) => {
                        (error(format!("Protocol error: {reason}")).into(), Then::Close)
                    }
                },
            };
            self.deferred = wave.offer(job).map(|job| (job, then));
            match (&self.deferred, then) {
                (Some(_), _) => break,
                (None, Then::GoOn) => {}
                (None, then) => return (wave, then),
            }
        }
        (wave, Then::GoOn)
    }

    /// Runs a wave, and says whether another may follow.
    async fn answer(&mut self, mut wave: Wave<'a>) -> io::Result<bool> {
        self.wire.while_sending(wave.run(self.door)).await;
        while let Some(reply) = wave.reply(self.door, &mut self.session.peer).await {
            reply.encode(self.session.peer.protocol, &mut self.wire.output);
            // Many clients send a whole pipeline before they read, so replies pile up as far as they may.
            if self.wire.output.len() > FREE_BYTES
                && (self.wire.output.len() > UNSENT_BYTES || !self.has_room())
            {
                self.wire.send().await?;
            }
        }
        Ok(!wave.is_in_doubt())
    }

    fn has_room(&mut self) -> bool {
        self.ration
            .set(self.wire.input.len() + self.wire.output.len() + self.parser.size() + self.session.size())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    /// Waits until some bytes have come or gone, and says whether more may come.
    async fn exchange(&mut self) -> io::Result<bool> {
        shrink(&mut self.input);
        self.input.reserve(READ_BYTES);
        let unsent = self.output.len();
        let progress = poll_fn(|cx| match self.poll_send(cx)? {
            _ if self.output.len() < unsent => Poll::Ready(Ok(true)),
            _ => pin!(self.stream.read_buf(&mut self.input)).poll(cx).map_ok(|count| count > 0),
        });
        if unsent == 0 { progress.await } else { timeout(DEAFNESS, progress).await? }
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
            match timeout(DEAFNESS, poll_fn(|cx| self.poll_send(cx))).await {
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
                timeout(DEAFNESS, writer.write_buf(&mut self.output)).await??;
            }
            timeout(DEAFNESS, writer.shutdown()).await?
        };
        let mut discard = pin!(futures_util::future::maybe_done(discard));
        tokio::select! {
            sent = send => sent?,
            () = async { discard.as_mut().await; std::future::pending().await } => {}
        }
        Ok(timeout(FAREWELL, discard).await?)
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
