//! How other threads reach a shard.

use std::{
    io,
    net::SocketAddr,
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Wake, Waker},
    thread,
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use loggos_core::limits::THREAD_QUEUE;
use loggos_net::{Credentials, wire::Welcome};
use loggos_storage::Identity;
use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::{oneshot, watch};

use crate::{
    Error, GroupId, Metrics,
    background::{Background, thread_for_machines},
    shard::DiskTask,
};

pub(crate) enum Command {
    /// The first shard has stored the node's next identity.
    Adopt(Identity),
    /// A host that was to be dialled has been looked up.
    Resolved(String, io::Result<SocketAddr>),
    /// The disk request in flight has ended.
    DiskDone(Result<(), loggos_storage::Error>),
    /// A job has ended, and waits in a queue of its own.
    JobDone,
    /// A disk task to a shared disk has ended.
    DiskTaskDone(Box<thread::Result<DiskTask>>),
    /// The node's certificates have changed.
    Certify(Credentials),
    /// Someone wants the shard's figures.
    Measure(oneshot::Sender<Metrics>),
    /// The node's own handle wants the shard's status.
    Describe(oneshot::Sender<Welcome>),
    /// Someone wants to be kept posted on the shard's fencing token for a group.
    Post(GroupId, watch::Sender<Option<u64>>),
    /// A test cuts the node off from these others.
    Ignore(Vec<String>),
    /// The node's files are not where a restart would look for them.
    Fail(loggos_storage::Error),
    Stop,
}

/// The sending end of a shard's queue. It never blocks, since one shard may send to another.
///
/// Questions are dropped beyond [`THREAD_QUEUE`]. All else is bounded by its senders: a helper has one result
/// at a time, and the rest follow rare events.
#[derive(Clone)]
pub(crate) struct Mailbox {
    queue: Sender<Command>,
    bell: Arc<OwnedFd>,
    is_stopping: Arc<AtomicBool>,
}

impl Mailbox {
    /// Queues a command and wakes the shard, if it still runs.
    pub(crate) fn send(&self, command: Command) {
        if self.queue.send(command).is_ok() {
            self.ring();
        }
    }

    /// The same for a question, which is dropped if many wait.
    pub(crate) fn offer(&self, command: Command) {
        if self.queue.len() < THREAD_QUEUE {
            self.send(command);
        }
    }

    /// Asks the shard to stop, unless that has been done.
    pub(crate) fn stop(&self) {
        if !self.is_stopping.swap(true, Relaxed) {
            self.send(Command::Stop);
        }
    }

    /// Wakes the shard with no command.
    pub(crate) fn waker(&self) -> Waker {
        Arc::new(self.clone()).into()
    }

    fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }
}

impl Wake for Mailbox {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}

/// A shard's queue, with a descriptor that is readable once something has been put in.
pub(crate) struct Inbox {
    queue: Receiver<Command>,
    mailbox: Mailbox,
}

impl Inbox {
    pub(crate) fn new() -> Result<Self, Error> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map_err(Error::system("open an eventfd"))?;
        let (sender, queue) = unbounded();
        Ok(Self {
            queue,
            mailbox: Mailbox { queue: sender, bell: Arc::new(bell), is_stopping: Arc::default() },
        })
    }

    pub(crate) fn mailbox(&self) -> Mailbox {
        self.mailbox.clone()
    }

    pub(super) fn bell(&self) -> &Arc<OwnedFd> {
        &self.mailbox.bell
    }

    /// Resets the bell. Call it before emptying the queue, so that no ring is missed.
    pub(super) fn silence(&self) {
        let _ = rustix::io::read(self.bell(), &mut [0; 8]);
    }

    /// What is in the queue now.
    pub(super) fn take(&self) -> Vec<Command> {
        self.queue.try_iter().take(THREAD_QUEUE).collect()
    }

    /// Has all that is sent from now on dropped.
    pub(super) fn close(&mut self) {
        self.queue = crossbeam_channel::never();
    }

    /// Starts a thread for work that would block the shard, and whose results come to this inbox.
    /// It ends when the returned queue, which holds one job, is dropped.
    pub(super) fn helper<T: Send + 'static>(
        &self,
        name: &str,
        background: &Background,
        mut work: impl FnMut(T) -> Command + Send + 'static,
    ) -> Result<(Sender<T>, thread::JoinHandle<()>), Error> {
        let ((jobs, queue), mailbox) = (bounded(1), self.mailbox());
        let background = background.clone();
        let run = move || {
            background.enter();
            queue.into_iter().for_each(|job| mailbox.send(work(job)));
        };
        Ok((jobs, thread_for_machines(name).spawn(run).map_err(Error::system("start a thread"))?))
    }
}
