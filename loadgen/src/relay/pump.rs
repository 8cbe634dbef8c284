//! The relay's thread. It reads datagrams, asks their sender's uplink when they arrive, and sends them then.

use std::{
    array,
    io::{self, IoSliceMut},
    os::fd::OwnedFd,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use quinn_udp::RecvMeta;
use rustix::{
    event::{EventfdFlags, eventfd},
    time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
        timerfd_settime,
    },
};

use super::{
    delay_line::DelayLine,
    sockets::{Route, SocketId, Sockets},
    uplink::Uplink,
};

/// Runs of datagrams that one system call reads.
const RUNS: usize = 16;
/// The most that the kernel delivers as one run.
const RUN_BYTES: usize = 1 << 16;
/// The most that it takes as one: the largest UDP payload.
const SEND_BYTES: usize = 65_507;
/// The most datagrams that are sent before the sockets are read again.
const RELEASE_MAX: usize = 1024;
/// After a send, the timer waits for a fiftieth of the shortest delay, within these bounds. So under load,
/// datagrams share a waking and a system call, and are at most that late.
const TICK_MIN: Duration = Duration::from_micros(50);
const TICK_MAX: Duration = Duration::from_micros(250);

/// What the thread shares with its owner.
pub(super) struct Shared {
    uplinks: Mutex<Vec<Uplink>>,
    is_stopped: AtomicBool,
    waker: OwnedFd,
}

impl Shared {
    pub(super) fn new(nodes: usize) -> io::Result<Self> {
        let uplinks = Mutex::new((0..nodes).map(|_| Uplink::new(Instant::now())).collect());
        Ok(Self { uplinks, is_stopped: AtomicBool::new(false), waker: eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    /// One for each node.
    pub(super) fn uplinks(&self) -> MutexGuard<'_, Vec<Uplink>> {
        self.uplinks.lock().expect("no holder panics")
    }

    pub(super) fn stop(&self) -> io::Result<()> {
        self.is_stopped.store(true, Ordering::Release);
        rustix::io::write(&self.waker, &1u64.to_ne_bytes())?;
        Ok(())
    }
}

struct Datagram {
    route: Route,
    payload: Box<[u8]>,
}

pub(super) struct Pump {
    shared: Arc<Shared>,
    sockets: Sockets,
    line: DelayLine<Datagram>,
    random: fastrand::Rng,
    /// The time-outs of epoll and of tokio count whole milliseconds, which is too coarse.
    timer: OwnedFd,
    /// When the timer rings.
    alarm: Option<Instant>,
    /// The end of the tick that began with the latest send.
    quiet_until: Instant,
    inbound: Vec<u8>,
    outbound: Vec<u8>,
}

impl Pump {
    pub(super) fn new(sockets: Sockets, shared: Arc<Shared>) -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        sockets.add_waker(&timer)?;
        sockets.add_waker(&shared.waker)?;
        Ok(Self {
            shared,
            sockets,
            line: DelayLine::new(),
            random: fastrand::Rng::new(),
            timer,
            alarm: None,
            quiet_until: Instant::now(),
            inbound: vec![0; RUNS * RUN_BYTES],
            outbound: Vec::with_capacity(SEND_BYTES),
        })
    }

    /// Runs until it is stopped.
    pub(super) fn run(mut self) -> io::Result<()> {
        let (mut ready, mut due) = (Vec::new(), Vec::new());
        while !self.shared.is_stopped.load(Ordering::Acquire) {
            self.sockets.wait(&mut ready)?;
            for socket in ready.drain(..) {
                self.receive(socket);
            }
            let now = Instant::now();
            due.extend(std::iter::from_fn(|| self.line.pop(now)).take(RELEASE_MAX));
            if !due.is_empty() {
                self.quiet_until = now + self.tick();
                self.send(&mut due);
            }
            self.set_alarm()?;
        }
        Ok(())
    }

    fn receive(&mut self, socket: SocketId) {
        let mut runs = self.inbound.chunks_mut(RUN_BYTES).map(IoSliceMut::new);
        let mut runs: [_; RUNS] = array::from_fn(|_| runs.next().expect("there is room for each run"));
        let mut metas = [RecvMeta::default(); RUNS];
        let count = self.sockets.receive(socket, &mut runs, &mut metas);
        // In this order, so that a pause between the two makes a datagram late and never early.
        let (wall_clock, now) =
            (SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(), Instant::now());
        let mut uplinks = self.shared.uplinks();
        for (meta, run) in metas.iter().zip(&runs).take(count) {
            let Some(route) = self.sockets.route(socket, meta.addr, now) else { continue };
            // The delay counts from the kernel's stamp, so this thread's wait for a core is not added to it.
            let age = meta.timestamp.map_or(Duration::ZERO, |stamp| wall_clock.saturating_sub(stamp));
            let sent = now.checked_sub(age).unwrap_or(now);
            for payload in run[..meta.len].chunks(meta.stride.max(1)) {
                if let Some(due) = uplinks[route.from].admit(route.to, payload.len(), sent, &mut self.random)
                {
                    self.line.push(due, Datagram { route, payload: payload.into() });
                }
            }
        }
    }

    /// Sends all of `due`, in as few system calls as keep the order of each route.
    fn send(&mut self, due: &mut Vec<Datagram>) {
        due.sort_by_key(|datagram| datagram.route);
        let mut rest = &due[..];
        while let Some(&Datagram { route, ref payload }) = rest.first() {
            let (run, later) = rest.split_at(run_length(rest, self.sockets.segments_max(route)));
            self.outbound.clear();
            for datagram in run {
                self.outbound.extend_from_slice(&datagram.payload);
            }
            // Under the lock, so that whoever has received a datagram finds it counted.
            let mut uplinks = self.shared.uplinks();
            let is_sent = self.sockets.send(route, &self.outbound, payload.len());
            uplinks[route.from].release(run.len(), self.outbound.len(), is_sent);
            rest = later;
        }
        due.clear();
    }

    fn tick(&self) -> Duration {
        let shortest = self.shared.uplinks().iter().map(Uplink::delay).min().unwrap_or_default();
        (shortest / 50).clamp(TICK_MIN, TICK_MAX)
    }

    /// The timer is never read. After it has rung there is always another alarm, and setting that silences it.
    fn set_alarm(&mut self) -> io::Result<()> {
        let alarm = self.line.next_due().map(|due| due.max(self.quiet_until));
        if alarm != self.alarm {
            // Zero turns it off.
            let wait = alarm.map_or(Duration::ZERO, |alarm| {
                alarm.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1))
            });
            let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)?;
            self.alarm = alarm;
        }
        Ok(())
    }
}

/// How many of the first `datagrams` the kernel can send as one. They must have one route and one size, but
/// the last may be shorter.
fn run_length(datagrams: &[Datagram], segments_max: usize) -> usize {
    let (route, stride) = (datagrams[0].route, datagrams[0].payload.len());
    let fits = |pair: &&[Datagram]| {
        pair[0].payload.len() == stride && pair[1].route == route && pair[1].payload.len() <= stride
    };
    let most = segments_max.min(SEND_BYTES / stride);
    1 + datagrams.windows(2).take(most.saturating_sub(1)).take_while(fits).count()
}
