//! A client's stream, with a buffer for each direction.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::timeout,
};

use crate::limits::{FREE_BYTES, LINGER, WRITE_TIMEOUT};

const READ_BYTES: usize = 32 << 10;

pub(crate) struct BufferedStream<S> {
    pub(crate) stream: S,
    pub(crate) input: BytesMut,
    pub(crate) output: BytesMut,
}

impl<S: AsyncRead + AsyncWrite + Unpin> BufferedStream<S> {
    /// Waits until some bytes have come or gone, and says whether more may come.
    pub(crate) async fn exchange(&mut self) -> io::Result<bool> {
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
    pub(crate) async fn send_without_waiting(&mut self) -> io::Result<()> {
        poll_fn(|cx| match self.poll_send(cx) {
            Poll::Pending => Poll::Ready(Ok(())),
            sent => sent,
        })
        .await
    }

    /// Sends all, for as long as the client keeps reading.
    pub(crate) async fn send(&mut self) -> io::Result<()> {
        loop {
            let before = self.output.len();
            match timeout(WRITE_TIMEOUT, poll_fn(|cx| self.poll_send(cx))).await {
                Err(_) if self.output.len() < before => {}
                sent => return sent?,
            }
        }
    }

    /// Closing with unread input would reset the connection, and the client might never see the last reply.
    pub(crate) async fn close(&mut self) -> io::Result<()> {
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

    pub(crate) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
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
