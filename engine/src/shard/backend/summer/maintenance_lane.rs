//! A shared disk's second lane, which saves and fetches snapshots, and whether it hangs.

use std::time::Duration;

use loggos_core::{GroupId, Instant};

use super::task::{CallCount, DiskTask};

#[derive(Default)]
pub(super) struct MaintenanceLane {
    task: Option<Progress>,
    /// Whether a snapshot could not be written. Then no task is begun before `rests_until`.
    has_failed: bool,
    rests_until: Instant,
    /// The group whose snapshot it fetches, or has fetched and is being loaded, and since when.
    pub(super) loading: Option<(GroupId, Instant)>,
}

/// How far the task under way has been seen to come.
struct Progress {
    calls: CallCount,
    seen: u64,
    since: Instant,
    hangs: bool,
}

impl MaintenanceLane {
    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.task.is_none() && now >= self.rests_until
    }

    /// Whether it is the disk that keeps a checkpoint waiting.
    pub(super) fn waits_for_disk(&self) -> bool {
        self.task.is_some() || self.has_failed
    }

    /// Whether one call has taken too long. A task as a whole may take any time, since a snapshot can be
    /// large.
    pub(super) fn hangs(&self) -> bool {
        self.task.as_ref().is_some_and(|task| task.hangs)
    }

    /// Takes the task that an idle lane begins, if there is any to do.
    pub(super) fn begin(&mut self, task: Option<&DiskTask>, now: Instant) {
        self.task = task.map(|task| Progress { calls: task.call_count(), seen: 0, since: now, hangs: false });
        self.has_failed = false;
    }

    pub(super) fn end(&mut self) {
        self.task = None;
    }

    /// Takes note that a snapshot could not be written, and is to be tried again at `retry`.
    pub(super) fn fail(&mut self, retry: Instant) {
        (self.has_failed, self.rests_until) = (true, retry);
    }

    /// Looks how far its task has come. One call may take as long as `patience`.
    pub(super) fn tick(&mut self, patience: Duration, now: Instant) {
        let Some(task) = &mut self.task else { return };
        let calls = task.calls.get();
        if calls != task.seen {
            (task.seen, task.since) = (calls, now);
        }
        task.hangs = now.since(task.since) >= patience;
    }
}

#[cfg(test)]
mod tests {
    use super::{super::task::Lane, *};

    #[test]
    fn a_long_task_hangs_only_while_it_makes_no_call() {
        let (mut lane, second) = (MaintenanceLane::default(), Duration::from_secs(1));
        let mut task = DiskTask::new(0, Lane::Maintenance, std::future::pending());
        lane.begin(Some(&task), Instant(0));
        let hangs =
            [(1, true), (2, true), (3, true), (4, false), (5, false), (6, true)].map(|(at, calls)| {
                assert!(!(calls && task.advance()));
                lane.tick(2 * second, Instant(0) + at * second);
                lane.hangs()
            });
        assert_eq!(hangs, [false, false, false, false, true, false]);
    }
}
