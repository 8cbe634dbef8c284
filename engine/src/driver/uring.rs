//! The io_uring driver. This is the only file that knows glommio.

use std::{
    future::{Future, poll_fn},
    io,
    os::fd::AsRawFd,
    path::PathBuf,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use futures_lite::future::poll_once;
use glommio::{
    LocalExecutor, LocalExecutorBuilder,
    io::{DmaFile, OpenOptions, PollState, PollableFd},
};
use loggos_storage::{Disk, DiskRequest, Write};
use rustix::fs::OFlags;

use super::{Pump, clock};
use crate::{Error, StateMachine};

/// Buffers registered with the ring, which count as locked memory. Larger writes use the heap.
const IO_MEMORY: usize = 256 << 10;

/// glommio keeps a waker for each time that a pending source is polled, so the sources are made
/// anew after this many turns.
const REARM_TURNS: u32 = 1024;

/// A write of this size comes with a long turn, so it enters the kernel at once, and the disk works while the
/// shard applies. A smaller one goes in with the wait, which saves system calls.
const EAGER_BYTES: usize = 32 << 10;

/// Whether an executor can be made. It tries on a thread of its own, which glommio then owns.
pub(super) fn probe() -> Result<(), Error> {
    let thread = std::thread::Builder::new()
        .spawn(|| executor().map(drop))
        .map_err(Error::system("start a thread"))?;
    thread.join().unwrap_or_else(|_| Err(Error::Uring("glommio panicked while setting up its rings".into())))
}

fn executor() -> Result<LocalExecutor, Error> {
    LocalExecutorBuilder::default()
        .io_memory(IO_MEMORY)
        .make()
        .map_err(|error| Error::Uring(error.to_string()))
}

pub(super) fn run<M: StateMachine>(pump: Pump<M>) -> Result<(), Error> {
    executor()?.run(drive(pump))
}

async fn drive<M: StateMachine>(mut pump: Pump<M>) -> Result<(), Error> {
    let socket = pump.endpoint.socket().try_clone().map_err(Error::system("watch the socket"))?;
    let socket = PollableFd::new(socket).map_err(Error::system("watch the socket"))?;
    let bell = PollableFd::new(pump.inbox.bell().clone()).map_err(Error::system("watch the inbox"))?;
    let [mut socket_state, mut room_state, mut bell_state] = std::array::from_fn(|_| PollState::new());
    let (mut log, mut turns) = (Log::default(), 0);
    loop {
        turns = (turns + 1) % REARM_TURNS;
        if turns == 0 {
            [socket_state, room_state, bell_state] = std::array::from_fn(|_| PollState::new());
            visit_ring(&bell).await?;
        }
        if let Some(request) = pump.begin_turn()? {
            match (&*request, &pump.shared.directory) {
                (DiskRequest::Write(write), Some(directory)) => {
                    log.start(directory.path(&write.file()), request.clone()).await;
                    if write.size() >= EAGER_BYTES {
                        visit_ring(&bell).await?;
                    }
                }
                _ => pump.offload(request),
            }
        }
        let Some(wait) = pump.end_turn() else { return log.close().await };
        if log.writing.is_none() {
            // Only a write needs the ring, and a sleep in it takes many system calls where this takes one.
            pump.await_input(wait)?;
            continue;
        }
        if wait.is_zero() {
            // An expired timer is ready at once, and the ring's completions would never be looked at.
            visit_ring(&bell).await?;
        }
        let mut timer = pin!(glommio::timer::sleep(wait));
        let (written, has_rung) = poll_fn(|cx| {
            let (written, has_rung) = (log.poll(cx), bell.poll_readable(cx, &mut bell_state).is_ready());
            let is_ready = socket.poll_readable(cx, &mut socket_state).is_ready()
                || (pump.endpoint.is_blocked() && socket.poll_writable(cx, &mut room_state).is_ready());
            if written.is_some() || has_rung || is_ready || timer.as_mut().poll(cx).is_ready() {
                Poll::Ready((written, has_rung))
            } else {
                Poll::Pending
            }
        })
        .await;
        if has_rung {
            pump.inbox.silence();
        }
        if let Some(result) = written {
            pump.shard.handle_disk_done(result, clock::now())?;
        }
    }
}

/// Has glommio submit what is queued and collect what is done. A mere yield comes straight back, so this
/// waits for something that is always so.
async fn visit_ring(bell: &PollableFd<impl AsRawFd>) -> Result<(), Error> {
    bell.writable().await.map_err(Error::system("enter the ring"))
}

type Segment = (PathBuf, DmaFile);
type Written = Result<Segment, loggos_storage::Error>;

/// The open segment, which the write in flight borrows.
#[derive(Default)]
struct Log {
    idle: Option<Segment>,
    writing: Option<Pin<Box<dyn Future<Output = Written>>>>,
}

impl Log {
    /// Queues the write for the ring.
    async fn start(&mut self, path: PathBuf, request: Arc<DiskRequest>) {
        let open = self.idle.take();
        let mut writing = Box::pin(async move {
            let DiskRequest::Write(write) = &*request else {
                unreachable!("other requests go to the disk thread")
            };
            let failed = |cause| loggos_storage::Error::Io { action: "write", path: path.clone(), cause };
            let file = write_to(open, &path, write).await.map_err(failed)?;
            Ok((path, file))
        });
        self.writing = Some(match poll_once(&mut writing).await {
            Some(written) => Box::pin(std::future::ready(written)),
            None => writing,
        });
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Option<Result<(), loggos_storage::Error>> {
        let Poll::Ready(written) = self.writing.as_mut()?.as_mut().poll(cx) else { return None };
        self.writing = None;
        Some(written.map(|segment| self.idle = Some(segment)))
    }

    async fn close(self) -> Result<(), Error> {
        let Some((_, file)) = self.idle else { return Ok(()) };
        file.close().await.map_err(Error::system("close the log"))
    }
}

async fn write_to(open: Option<Segment>, path: &PathBuf, write: &Write) -> io::Result<DmaFile> {
    let file = match open {
        Some((open, file)) if open == *path => file,
        stale => {
            if let Some((_, file)) = stale {
                file.close().await?;
            }
            OpenOptions::new().write(true).custom_flags(OFlags::DSYNC.bits() as i32).dma_open(path).await?
        }
    };
    let mut buffer = file.alloc_dma_buffer(write.size());
    write.encode(buffer.as_bytes_mut());
    let written = file.write_at(buffer, write.offset() as u64).await?;
    if written < write.size() {
        return Err(io::Error::new(
            io::ErrorKind::StorageFull,
            format!("the disk took {written} bytes of {}", write.size()),
        ));
    }
    Ok(file)
}
