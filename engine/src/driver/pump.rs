//! One turn of a shard against the real network.

use std::{
    io,
    net::SocketAddr,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant, UNIX_EPOCH},
};

use crossbeam_channel::{Receiver, Sender, bounded};
use loggos_net::{
    Endpoint,
    link::{Ending, LinkAction, LinkEvent, LinkId},
    wire::Greeting,
};
use loggos_storage::{Disk, DiskRequest, Identity, MemoryDisk};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};
use tokio::sync::watch;

use super::{Command, HandleLinks, Inbox, Shared, certs::ExpiryWatch, clock, resolver::Resolver};
use crate::{
    Error, GroupId, Metrics, NodeAddress, Stamp, StateMachine,
    shard::{DiskTask, Job, Shard},
};

type Helper<T> = (Sender<T>, JoinHandle<()>);
type Finished<M> = (Job<M>, Result<(), loggos_storage::Error>);

/// A shard with its socket, its inbox, its share of the handle and its helper threads. A driver calls
/// [`begin_turn`](Self::begin_turn), starts the disk request that it returns, calls
/// [`end_turn`](Self::end_turn), and waits.
pub(crate) struct Pump<M> {
    pub(super) shard: Shard<M>,
    pub(super) endpoint: Endpoint,
    pub(super) inbox: Inbox,
    pub(super) shared: Shared,
    expiry: ExpiryWatch,
    resolver: Resolver,
    disk: Option<Helper<Arc<DiskRequest>>>,
    /// By [`Job::lane`].
    workers: Vec<Helper<Job<M>>>,
    /// By [`DiskTask::lane`]. They are never waited for, since a shared disk may hang for ever.
    runners: Vec<Sender<DiskTask>>,
    handle: HandleLinks,
    finished: Receiver<thread::Result<Finished<M>>>,
    /// Those who follow its leadership of some group.
    posters: Vec<(GroupId, watch::Sender<Option<u64>>)>,
    /// What the socket has reported.
    received: Vec<LinkEvent>,
    /// What the shard has yet to hear of.
    events: Vec<LinkEvent>,
}

impl<M: StateMachine> Pump<M> {
    pub(crate) fn new(
        shard: Shard<M>,
        endpoint: Endpoint,
        inbox: Inbox,
        handle: HandleLinks,
        shared: Shared,
    ) -> Result<Self, Error> {
        let Shared { directory, shared_disks, background, .. } = &shared;
        let resolver = Resolver::new(inbox.mailbox(), endpoint.socket().local_addr().ok());
        let disk = directory.clone().map(|mut directory| {
            inbox.helper("disk", background, move |request: Arc<DiskRequest>| {
                Command::DiskDone(request.perform(&mut directory))
            })
        });
        let (finish, finished) = bounded(shard.lanes());
        let worker = |name| {
            let (finish, scratch) = (finish.clone(), Box::new(MemoryDisk::default()) as Box<dyn Disk + Send>);
            let mut files = directory.clone().map_or(scratch, |directory| Box::new(directory));
            inbox.helper(name, background, move |mut job: Job<M>| {
                // The state machine runs here too. If it panics, that must stop the shard.
                let _ = finish.send(
                    catch_unwind(AssertUnwindSafe(|| job.perform(&mut *files))).map(|result| (job, result)),
                );
                Command::JobDone
            })
        };
        let names = (0..shard.lanes()).map(|lane| if lane == 0 { "snapshots" } else { "apply" });
        let workers = names.map(worker).collect::<Result<_, _>>()?;
        let runner = |lane| {
            let helper = inbox.helper(
                &format!("disk-{}", lane / DiskTask::LANES),
                background,
                |mut task: DiskTask| {
                    let finished = catch_unwind(AssertUnwindSafe(|| while !task.advance() {}));
                    Command::DiskTaskDone(Box::new(finished.map(|()| task)))
                },
            );
            helper.map(|(tasks, _)| tasks)
        };
        let runners = (0..shared_disks * DiskTask::LANES).map(runner).collect::<Result<_, _>>()?;
        let (disk, received, events) = (disk.transpose()?, Vec::new(), Vec::new());
        Ok(Self {
            shard,
            endpoint,
            inbox,
            shared,
            expiry: ExpiryWatch::default(),
            resolver,
            disk,
            workers,
            runners,
            handle,
            finished,
            posters: Vec::new(),
            received,
            events,
        })
    }

    /// Reads all input, steps the groups, and sends their accepts, ahead of this node's own write.
    pub(super) fn begin_turn(&mut self) -> Result<Option<Arc<DiskRequest>>, Error> {
        self.endpoint.read(&mut self.received);
        self.endpoint.poll(&mut self.received);
        for event in self.received.drain(..) {
            match event.link() {
                LinkId::Local(_) => self.handle.handle_link(event),
                _ => self.events.push(event),
            }
        }
        self.handle.turn(&mut self.events);
        let commands = self.inbox.take();
        // Read after the frames and the calls, or a pause in between could serve a new read under an old
        // lease.
        let (now, wall) = clock::both();
        for command in commands {
            match command {
                Command::Adopt(identity) => self.shard.handle_identity(identity),
                Command::Resolved(host, found) => self.handle_resolved(&host, &found),
                Command::DiskDone(result) => self.shard.handle_disk_done(result, now)?,
                Command::JobDone => {
                    let finished = self.finished.try_recv().expect("the job is queued before its notice");
                    let (job, result) = finished.unwrap_or_else(|panic| resume_unwind(panic));
                    self.shard.handle_job_done(job, result, now)?;
                }
                Command::DiskTaskDone(task) => {
                    self.shard.handle_disk_task_done(task.unwrap_or_else(|panic| resume_unwind(panic)), now)
                }
                Command::Certify(credentials) => {
                    self.endpoint.certify(&credentials);
                    self.endpoint.evict_untrusted(&mut self.received);
                }
                Command::Describe(reply) => {
                    let _ = reply.send(self.shard.welcome(Greeting::STATUS, now));
                }
                Command::Measure(reply) => {
                    let _ = reply.send(self.metrics(now));
                }
                Command::Post(group, poster) => self.posters.push((group, poster)),
                Command::Ignore(nodes) => self.endpoint.ignore(nodes),
                Command::Fail(error) => return Err(error.into()),
                Command::Stop => self.shard.stop(now),
            }
        }
        self.events.drain(..).for_each(|event| self.shard.handle_link(event, now));
        let is_tick = self.shard.is_tick_due(now);
        if is_tick {
            self.shard.set_cpu_time(clock::thread_cpu_time());
            self.shard.set_packets(|link| self.endpoint.packets(link));
        }
        self.shard.step(now, wall);
        // Before anything is sent, since that may hand a group over.
        self.post_tokens(now);
        if is_tick {
            self.follow_time();
        }
        while let Some(task) = self.shard.poll_disk_task() {
            assert!(self.runners[task.lane()].send(task).is_ok(), "the runners outlive the shard");
        }
        if let Some(identity) = self.shard.poll_identity() {
            for sibling in &self.shared.shards[1..] {
                sibling.send(Command::Adopt(identity.clone()));
            }
        }
        self.transmit();
        let Some(reason) = self.shard.take_expulsion() else { return Ok(self.shard.poll_disk(now)) };
        if let (Error::WentBack { .. }, Some(directory)) = (&reason, &mut self.shared.directory) {
            Identity::mark_went_back(directory)?;
        }
        Err(reason)
    }

    /// Applies what is chosen and replies. Returns how long to wait, or `None` once stopped.
    pub(super) fn end_turn(&mut self) -> Option<Duration> {
        let begun = clock::now();
        self.shard.deliver(begun, |link| self.endpoint.backlog(link));
        let delivered = clock::now();
        self.shard.note_delivery_time(delivered.since(begun), delivered);
        self.transmit();
        while let Some(job) = self.shard.poll_job() {
            assert!(self.workers[job.lane()].0.send(job).is_ok(), "the workers outlive the shard");
        }
        if self.shard.is_stopped() {
            return None;
        }
        if !self.events.is_empty() || !self.received.is_empty() || self.handle.has_events() {
            return Some(Duration::ZERO);
        }
        let timers = self.endpoint.deadline().into_iter().chain(self.handle.deadline());
        let wait = timers.min().map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        let now = clock::now();
        Some(self.shard.deadline(now).since(now).min(wait))
    }

    fn post_tokens(&mut self, now: loggos_core::Instant) {
        self.posters.retain(|(group, poster)| {
            let token = self.shard.fencing_token(*group, now);
            poster.send_if_modified(|posted| std::mem::replace(posted, token) != token);
            !poster.is_closed()
        });
    }

    /// Passes the cluster's time on, to the node's other threads and to the watch on certificates.
    fn follow_time(&mut self) {
        let (now, at) = (clock::now(), Instant::now());
        let (time, is_first) = (self.shard.time(now), self.shard.number() == 0);
        self.shard.known_logs_ahead(now).for_each(|(group, lead)| self.shared.time.post_lead(group, lead));
        if is_first {
            self.shared.time.post(time, at);
            self.shared.time.post_groups(self.shard.identity().routing().groups());
        }
        self.expiry.check(&mut self.endpoint, is_first, &mut self.received, time, now);
    }

    /// Blocks until the inbox has something or the socket is ready, for `wait` at most.
    pub(super) fn await_input(&mut self, wait: Duration) -> Result<(), Error> {
        let room = if self.endpoint.is_blocked() { PollFlags::OUT } else { PollFlags::empty() };
        let mut sources = [
            PollFd::new(self.inbox.bell(), PollFlags::IN),
            PollFd::new(self.endpoint.socket(), PollFlags::IN | room),
        ];
        match poll(&mut sources, Timespec::try_from(wait).ok().as_ref()) {
            Ok(_) if sources[0].revents().contains(PollFlags::IN) => self.inbox.silence(),
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => return Err(Error::system("wait for input")(cause)),
        }
        Ok(())
    }

    /// Gives a request to the disk thread.
    pub(super) fn offload(&self, request: Arc<DiskRequest>) {
        let (requests, _) = self.disk.as_ref().expect("only a shard with a directory asks for the disk");
        requests.send(request).expect("the disk thread outlives the shard");
    }

    fn metrics(&self, now: loggos_core::Instant) -> Metrics {
        let (sent_bytes, received_bytes) = self.endpoint.traffic();
        let (metrics, validity) = (self.shard.metrics(now), self.endpoint.credentials().validity());
        // The shard would take the other nodes for lost.
        let has_expired = validity.end < UNIX_EPOCH + self.shard.time(now).since(Stamp(0));
        let expired =
            has_expired.then(|| format!("this node's certificate expired at {}", validity.end_in_words()));
        Metrics {
            unready: metrics.unready.clone().map(|cause| expired.unwrap_or(cause)),
            sent_bytes,
            received_bytes,
            datagram_bytes: self.endpoint.datagram_bytes().map(u64::from),
            certificate_expiry: Some(validity.end),
            ca_expiry: Some(self.endpoint.credentials().ca_validity().end),
            dropped_log_lines: self.shared.background.dropped_lines(),
            ..metrics
        }
    }

    fn transmit(&mut self) {
        while let Some(action) = self.shard.poll_link() {
            match action.link() {
                LinkId::Local(_) => self.handle.handle_shard_action(action),
                _ => self.act(action),
            }
        }
        if self.handle.has_events() {
            self.handle.turn(&mut self.events);
        }
        while let Some(action) = self.handle.poll_link() {
            self.act(action);
        }
        self.endpoint.flush();
    }

    fn act(&mut self, action: LinkAction) {
        match action {
            LinkAction::Send(link, lane, frame) => self.endpoint.send(link, lane, frame),
            LinkAction::Close(link, ending) => {
                self.resolver.cancel(link);
                self.endpoint.close(link, &ending);
            }
            LinkAction::Dial(link, address) => self.dial(link, address),
        }
    }

    fn dial(&mut self, link: LinkId, address: NodeAddress) {
        if let Ok(ip) = address.host.parse() {
            self.connect(link, &address, SocketAddr::new(ip, address.port));
        } else if let Err(error) = self.resolver.request(link, address) {
            self.fail(link, error.to_string());
        }
    }

    fn handle_resolved(&mut self, host: &str, found: &io::Result<SocketAddr>) {
        for (link, address) in self.resolver.finish(host) {
            match *found {
                Ok(mut socket) => {
                    socket.set_port(address.port);
                    self.connect(link, &address, socket);
                }
                Err(ref error) => self.fail(link, format!("{host} does not resolve: {error}")),
            }
        }
    }

    fn connect(&mut self, link: LinkId, address: &NodeAddress, socket: SocketAddr) {
        if let Err(ending) = self.endpoint.dial(link, &address.name, socket) {
            self.received.push(LinkEvent::Down(link, ending));
        }
    }

    fn fail(&mut self, link: LinkId, reason: String) {
        self.received.push(LinkEvent::Down(link, Ending::Lost(reason)));
    }
}

impl<M> Drop for Pump<M> {
    /// Waits for the helpers that use the directory, so that it is unlocked once the node has stopped.
    fn drop(&mut self) {
        self.endpoint.close_all(&Ending::Lost("the node has stopped".into()));
        // Whoever has a question in it is waiting for the answer.
        self.inbox.close();
        let disk = self.disk.take().map(|(_, thread)| thread);
        for thread in self.workers.drain(..).map(|(_, thread)| thread).chain(disk) {
            let _ = thread.join();
        }
    }
}
