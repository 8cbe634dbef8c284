//! How far the logs are ahead of the clocks. A backup has its times by the clocks, so that keys keep their
//! lifetimes in any cluster.

use std::time::Duration;

use loggos_client::{GroupId, Stamp, Status};

/// One for each group. The default has no log ahead.
#[derive(Default)]
pub struct Leads(Vec<Duration>);

impl Leads {
    pub(super) fn of(status: &Status) -> Self {
        Self(status.groups.iter().map(|group| group.time_ahead).collect())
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
        self.0.get(group.0 as usize).copied().unwrap_or_default()
    }
}
