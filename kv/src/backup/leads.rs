//! How far the logs are ahead of the clocks. A backup has its times by the clocks, so that keys keep their
//! lifetimes in any cluster.

use std::time::Duration;

use loggos_client::{GroupId, Stamp, Status};
use loggos_core::Routing;

/// One for each group. The default has no log ahead.
#[derive(Default)]
pub struct Leads {
    routing: Option<Routing>,
    leads: Vec<Duration>,
}

impl Leads {
    /// Those in a `status`, which is no older than `routing`.
    pub(super) fn of(status: &Status, routing: Routing) -> Self {
        let born = status.groups.iter().take_while(|group| !group.is_unborn);
        Self { routing: Some(routing), leads: born.map(|group| group.time_ahead).collect() }
    }

    /// What the clocks say when the log of `group` says `micros`.
    pub(super) fn by_clocks(&self, group: GroupId, micros: u64) -> u64 {
        (Stamp(micros) - self.lead(group)).0
    }

    /// The other way round.
    pub(super) fn by_log(&self, group: GroupId, micros: u64) -> u64 {
        (Stamp(micros) + self.lead(group)).0
    }

    fn lead(&self, group: GroupId) -> Duration {
        // A group that has been split off since has its time from an ancestor.
        let Some(routing) = self.routing else { return Duration::ZERO };
        let known = routing.grown_to(self.leads.len() as u32).group_of(routing.route_to(group));
        self.leads.get(known.0 as usize).copied().unwrap_or_default()
    }
}
