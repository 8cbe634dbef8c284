//! The time as a node's shards have it, for the node's other threads.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use loggos_core::{GroupId, Routing, Stamp, limits::GROUPS};

const UNKNOWN: u64 = u64::MAX;

/// The time by the clocks of most nodes, and how far each group's log is ahead of that. The shards post both
/// at each tick.
#[derive(Clone)]
pub struct ClusterTime {
    /// One that the cluster has had, and its number of groups since.
    routing: Routing,
    groups: Arc<AtomicU32>,
    origin: Instant,
    /// The time at `origin`. It then runs on the steady clock, so no jump of this node's own can reach it.
    at_origin: Arc<AtomicU64>,
    lead_micros: Arc<[AtomicU64]>,
}

impl ClusterTime {
    /// One that says `now`, and knows nothing of the logs.
    pub fn new(routing: Routing, now: Stamp) -> Self {
        let lead_micros = (0..GROUPS).map(|_| AtomicU64::new(UNKNOWN)).collect();
        Self {
            routing,
            groups: Arc::default(),
            origin: Instant::now(),
            at_origin: Arc::new(now.0.into()),
            lead_micros,
        }
    }

    /// The time.
    pub fn now(&self) -> Stamp {
        Stamp(self.at_origin.load(Relaxed)) + self.origin.elapsed()
    }

    /// How far the log of the group of `route` is ahead of it. A node that has just started does not know.
    pub fn lead(&self, route: u64) -> Option<Duration> {
        let group = self.routing.grown_to(self.groups.load(Relaxed)).group_of(route);
        let micros = self.lead_micros[group.0 as usize].load(Relaxed);
        (micros != UNKNOWN).then(|| Duration::from_micros(micros))
    }

    /// Takes what the time was `at` some moment.
    pub fn post(&self, time: Stamp, at: Instant) {
        self.at_origin.store((time - at.saturating_duration_since(self.origin)).0, Relaxed);
    }

    /// Takes the number of groups.
    pub fn post_groups(&self, groups: u32) {
        self.groups.store(groups, Relaxed);
    }

    /// Takes a group's lead.
    pub fn post_lead(&self, group: GroupId, lead: Option<Duration>) {
        if let Some(micros) = self.lead_micros.get(group.0 as usize) {
            micros.store(lead.map_or(UNKNOWN, |lead| lead.as_micros() as u64), Relaxed);
        }
    }
}
