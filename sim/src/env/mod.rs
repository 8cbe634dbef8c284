//! What every simulated component runs in: the clock, the scheduler, randomness, counters and the trace.

mod event;
mod queue;

use std::{collections::BTreeMap, time::Duration};

pub(crate) use event::{Event, Input, Thread};
use fastrand::Rng;
use queue::EventQueue;

use crate::{Fired, Tally, plan::up_to};

/// The longest that input waits for its thread.
pub(crate) const SCHEDULING: Duration = Duration::from_micros(200);

/// A run has one source of randomness, so the order of all draws and events is part of what a seed means.
pub(crate) struct Env {
    rng: Rng,
    queue: EventQueue,
    /// One for each thread that exists.
    inboxes: BTreeMap<Thread, Inbox>,
    tally: Tally,
    is_traced: bool,
}

/// What waits for a thread, and when it will next run.
#[derive(Default)]
struct Inbox {
    inputs: Vec<Input>,
    due: Option<Duration>,
}

impl Env {
    pub(crate) fn new(seed: u64) -> Self {
        let (queue, inboxes, tally) = Default::default();
        Self { rng: Rng::with_seed(seed), queue, inboxes, tally, is_traced: false }
    }

    /// The true time since the world began.
    pub(crate) fn now(&self) -> Duration {
        self.queue.now()
    }

    pub(crate) fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    /// Any duration from a tenth of `most` to `most`.
    pub(crate) fn up_to(&mut self, most: Duration) -> Duration {
        up_to(&mut self.rng, most)
    }

    pub(crate) fn schedule(&mut self, at: Duration, event: Event) {
        self.queue.push(at, event);
    }

    /// Schedules an event after a random delay of up to `most`.
    pub(crate) fn schedule_within(&mut self, most: Duration, event: Event) {
        self.schedule_after(self.now(), most, event);
    }

    /// The same, with a delay that begins no earlier than `start`.
    pub(crate) fn schedule_after(&mut self, start: Duration, most: Duration, event: Event) {
        let at = self.now().max(start) + self.up_to(most);
        self.schedule(at, event);
    }

    /// How many events have been scheduled so far.
    pub(crate) fn scheduled(&self) -> usize {
        self.queue.scheduled() as usize
    }

    pub(crate) fn cancel(&mut self, is_cancelled: impl Fn(&Event) -> bool) {
        self.queue.cancel(is_cancelled);
    }

    /// Moves the clock to the next event, or to `end` if there is none before it.
    pub(crate) fn next_event(&mut self, end: Duration) -> Option<Event> {
        self.queue.pop(end)
    }

    pub(crate) fn spawn(&mut self, thread: Thread) {
        self.inboxes.insert(thread, Inbox::default());
    }

    /// Ends a node's threads. Whatever is sent to them from now on is lost.
    pub(crate) fn kill_threads(&mut self, node: usize) {
        self.inboxes.retain(|thread, _| thread.node() != Some(node));
    }

    pub(crate) fn is_alive(&self, thread: Thread) -> bool {
        self.inboxes.contains_key(&thread)
    }

    pub(crate) fn deliver(&mut self, thread: Thread, input: Input) {
        if let Some(inbox) = self.inboxes.get_mut(&thread) {
            inbox.inputs.push(input);
            self.wake_soon(thread);
        }
    }

    pub(crate) fn wake_soon(&mut self, thread: Thread) {
        let at = self.now() + self.up_to(SCHEDULING);
        self.wake(thread, at);
    }

    /// Gives a thread a turn at `at`, unless it has an earlier one.
    pub(crate) fn wake(&mut self, thread: Thread, at: Duration) {
        let at = at.max(self.now());
        if let Some(inbox) = self.inboxes.get_mut(&thread)
            && inbox.due.is_none_or(|due| at < due)
        {
            inbox.due = Some(at);
            self.schedule(at, Event::Turn(thread));
        }
    }

    /// Uses up a thread's turn. Returns false if that was replaced by an earlier one, or the thread has
    /// ended.
    pub(crate) fn take_turn(&mut self, thread: Thread) -> bool {
        let now = self.now();
        self.inboxes.get_mut(&thread).is_some_and(|inbox| inbox.due.take_if(|due| *due == now).is_some())
    }

    pub(crate) fn take_inputs(&mut self, thread: Thread) -> Vec<Input> {
        self.inboxes.get_mut(&thread).map(|inbox| std::mem::take(&mut inbox.inputs)).unwrap_or_default()
    }

    pub(crate) fn count(&mut self, fired: Fired) {
        self.tally.count(fired);
    }

    pub(crate) fn count_if(&mut self, did: bool, fired: Fired) {
        self.tally.count_if(did, fired);
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.tally
    }

    pub(crate) fn tally_mut(&mut self) -> &mut Tally {
        &mut self.tally
    }

    pub(crate) fn set_traced(&mut self, is_traced: bool) {
        self.is_traced = is_traced;
    }

    pub(crate) fn trace(&self, text: impl FnOnce() -> String) {
        if self.is_traced {
            println!("{:>10.6} {}", self.now().as_secs_f64(), text());
        }
    }
}
