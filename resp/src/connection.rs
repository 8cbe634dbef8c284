//! One connection: read what has come, run it, write the replies.

use std::{
    future::poll_fn,
    io,
    os::fd::AsRawFd,
    pin::{Pin, pin},
    time::Duration,
};

use bytes::BytesMut;
use loggos_kv::{Kv, internal, internal::Command};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, sleep_until},
};

use crate::{
    budget::BufferReservation,
    job::Job,
    limits::{BUFFER_BYTES, FREE_BYTES, HANDSHAKE_TIMEOUT, TIMEOUT, UNSENT_BYTES},
    parse::{Malformed, Parser},
    peer::Peer,
    pipeline::{PipelineBatch, is_unknown},
    procedure::Procedure,
    server::{Order, Server},
    session::{Session, Then, Work},
    stream::BufferedStream,
    value::{TRY_AGAIN, Value, error},
    watchdog::{Verdict, Watchdog},
};

/// When a command is cut short that makes several calls in a row. One call alone ends sooner, and knows better why.
const COMMAND_TIME: Duration = TIMEOUT.saturating_add(Duration::from_millis(100));

struct Connection<'a, S> {
    server: &'a Server,
    kv: Kv,
    io: BufferedStream<S>,
    parser: Parser,
    session: Session,
    watchdog: Watchdog,
    /// The work that had to wait for the last batch.
    deferred: Option<(Work, Then)>,
    /// Whether a command has failed that later ones must not overtake.
    is_broken: bool,
    reservation: BufferReservation<'a>,
}

/// Serves a client until either side is done, or the server closes its connections.
pub(crate) async fn serve(stream: impl AsyncRead + AsyncWrite + AsRawFd + Unpin, peer: Peer) {
    let server = &*peer.server().clone();
    let mut connection = Connection {
        server,
        kv: server.kv(),
        watchdog: Watchdog::new(stream.as_raw_fd()),
        io: BufferedStream { stream, input: BytesMut::new(), output: BytesMut::new() },
        parser: Parser::default(),
        session: Session::new(peer),
        deferred: None,
        is_broken: false,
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
            if let Some((work, then)) = self.next_work() {
                let then = match work {
                    Work::Job(job) => self.answer(job, then).await?,
                    Work::Procedure(procedure) => Box::pin(self.answer_alone(*procedure)).await?,
                };
                match self.watchdog.take_verdict() {
                    _ if then == Then::Close || self.is_broken => break,
                    Some(Verdict::ClientHasGone) => break,
                    Some(Verdict::TimeIsUp) => self.kv = self.server.kv(),
                    None => {}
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

    fn next_work(&mut self) -> Option<(Work, Then)> {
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
        if let Some(command) = job.as_plain().filter(|_| self.runs_alone()) {
            // A plain read cannot be told to read less. Without room for any value, it runs as a batch.
            let is_read = matches!(command, Command::Get { .. });
            let permit = if is_read { self.server.try_admit_value() } else { None };
            if !is_read || permit.is_some() {
                let output = {
                    let call = pin!(internal::run_plain(&self.kv, command));
                    attend(&mut self.io, &mut self.watchdog, &self.kv, Some(COMMAND_TIME), call).await
                };
                let then = if is_unknown(&output) { Then::Close } else { then };
                let reply = match output {
                    Ok(output) => (job.render)(self.session.peer_mut(), &[output]),
                    Err(failure) => failure.into(),
                };
                return self.reply(reply).await.map(|()| then);
            }
        }
        let (mut batch, then) = self.gather(job, then);
        attend(
            &mut self.io,
            &mut self.watchdog,
            &self.kv,
            Some(COMMAND_TIME),
            pin!(batch.run(self.server, &self.kv)),
        )
        .await;
        while let Some(reply) = batch.reply(self.session.peer_mut()) {
            let reply = match reply {
                Ok(reply) => reply,
                // A walk through all keys may take any time.
                Err(unfinished) => {
                    let mut rest =
                        Box::pin(batch.finish(unfinished, self.server, &self.kv, self.session.peer_mut()));
                    attend(&mut self.io, &mut self.watchdog, &self.kv, None, rest.as_mut()).await
                }
            };
            self.reply(reply).await?;
        }
        Ok(if batch.is_in_doubt() { Then::Close } else { then })
    }

    async fn answer_alone(&mut self, procedure: Procedure) -> io::Result<Then> {
        let reply = {
            let run = pin!(procedure.run(&self.kv, self.session.peer_mut()));
            attend(&mut self.io, &mut self.watchdog, &self.kv, Some(COMMAND_TIME), run).await
        };
        let then = if is_unknown(&reply) { Then::Close } else { Then::GoOn };
        self.reply(reply.unwrap_or_else(Value::from)).await.map(|()| then)
    }

    /// Whether no other request can run together with the one that was last read.
    fn runs_alone(&self) -> bool {
        self.io.input.is_empty() || self.server.order() == Order::Strict
    }

    /// Takes as many of the requests that have come as can run together with `job`.
    fn gather(&mut self, mut job: Job, mut then: Then) -> (PipelineBatch<'a>, Then) {
        let mut batch = PipelineBatch::default();
        loop {
            let is_last = then != Then::GoOn || self.runs_alone();
            if let Some(job) = batch.offer(job, is_last) {
                self.deferred = Some((Work::Job(job), then));
                return (batch, Then::GoOn);
            }
            match if is_last || batch.is_full() { None } else { self.next_work() } {
                Some((Work::Job(next), next_then)) => (job, then) = (next, next_then),
                procedure => {
                    self.deferred = procedure;
                    return (batch, then);
                }
            }
        }
    }

    async fn reply(&mut self, reply: Value) -> io::Result<()> {
        // Redis has no such failure, so a client that relies on the order has sent on regardless.
        self.is_broken |= self.server.order() == Order::Strict
            && matches!(&reply, Value::Error(text) if text.starts_with(TRY_AGAIN.as_bytes()));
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

/// Waits for `work`, whose calls go through `kv`. Meanwhile it sends earlier replies, and has the calls withdrawn if the
/// client goes or its time is up. A failure to send shows again later: what is under way runs to its end first.
async fn attend<T>(
    io: &mut BufferedStream<impl AsyncRead + AsyncWrite + Unpin>,
    watchdog: &mut Watchdog,
    kv: &Kv,
    time: Option<Duration>,
    mut work: Pin<&mut impl Future<Output = T>>,
) -> T {
    let mut deadline = None;
    poll_fn(|cx| {
        let now = Instant::now();
        let is_late = time.is_some_and(|time| now >= *deadline.get_or_insert(now + time));
        watchdog.look(kv.client(), is_late, now);
        let _ = io.poll_send(cx);
        let progress = work.as_mut().poll(cx);
        if progress.is_pending() {
            watchdog.register(cx);
        }
        progress
    })
    .await
}
