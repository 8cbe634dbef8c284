//! The time of a shard's logs, and what is done for those that are ahead of the clocks.

use std::time::Duration;

use loggos_core::{GroupId, Instant, Stamp, StateMachine};
use loggos_paxos::election::Contact;

use super::Groups;
use crate::background::log;

/// How often a log that is ahead gets a slot. A replica that restarts has only its last slot to go by.
const STAMP_EVERY: Duration = Duration::from_secs(1);

impl<M: StateMachine> Groups<M> {
    /// Sets the time by the cluster's clocks. New slots get that, unless their log is ahead of it.
    pub(crate) fn set_time(&mut self, time: Stamp) {
        self.time = time;
    }

    /// The time of the log that is furthest ahead.
    pub(crate) fn latest_log_time(&self, now: Instant) -> Stamp {
        self.foremost.read(now)
    }

    /// The groups whose log is ahead of the clocks, or has been, with how far it was at the last tick.
    pub(crate) fn logs_ahead(&self) -> impl Iterator<Item = (GroupId, Duration)> {
        self.logs_ahead.iter().map(|(&id, &lead)| (id, lead))
    }

    /// Finds the logs that are ahead, and keeps their time moving.
    pub(crate) fn track_logs_ahead(&mut self, now: Instant) {
        let tolerance = self.limits.clock_tolerance;
        if self.logs_ahead.is_empty() && self.foremost.read(now).since(self.time) <= tolerance {
            return;
        }
        for (index, group) in self.groups.iter_mut().enumerate().filter(|(_, it)| it.id() != GroupId::MAP) {
            let time = group.time(self.time, now);
            if time.since(self.time) <= tolerance {
                self.logs_ahead.entry(group.id()).and_modify(|lead| *lead = Duration::ZERO);
                continue;
            }
            if self.logs_ahead.insert(group.id(), time.since(self.time)).is_none()
                && self.logs_ahead.len() == 1
            {
                log!(
                    WARN,
                    "the log's time in group {} is {:.1} s ahead of the clocks. It goes on from there, and \
                     keys last for as long as was asked",
                    group.id(),
                    time.since(self.time).as_secs_f64(),
                );
            }
            let is_due = time.since(group.summary().time) >= STAMP_EVERY && group.is_at_rest(time);
            if is_due && group.replica_mut().stamp_a_slot().is_ok() {
                self.to_advance.insert(index);
            }
        }
    }

    /// How far each group's log is ahead, if that is known. One that never was is taken to stay right.
    pub(crate) fn known_logs_ahead(
        &mut self,
        now: Instant,
    ) -> impl Iterator<Item = (GroupId, Option<Duration>)> {
        let logs_ahead = &self.logs_ahead;
        self.groups.iter_mut().map(move |group| {
            let lead = logs_ahead.get(&group.id()).copied();
            let is_known = (lead.is_none() && group.has_known_time()) || group.knows_time(now);
            (group.id(), is_known.then(|| lead.unwrap_or_default()))
        })
    }

    /// For a heartbeat to `peer`: the times of the logs that it leads and that are ahead, by group.
    pub(crate) fn log_times_for(&self, peer: Contact, now: Instant) -> Vec<(GroupId, Stamp)> {
        let ahead = self.logs_ahead().filter(|&(id, lead)| !lead.is_zero() && peer.runs(id));
        let led = ahead.filter_map(|(id, _)| self.get(id)).filter(|it| it.replica().leading().is_some());
        led.map(|group| (group.id(), group.time(self.time, now))).collect()
    }

    /// Takes those `times` from the leader of group `id`. If that is not among them, it is not ahead.
    pub(crate) fn follow_time(&mut self, id: GroupId, times: &[(GroupId, Stamp)], now: Instant) {
        let time = times.binary_search_by_key(&id, |&(id, _)| id).ok().map(|index| times[index].1);
        if let Some(group) = self.assignment.index(id).and_then(|index| self.groups.get_mut(index)) {
            group.clock_mut().follow(time, self.time + self.limits.clock_tolerance, now);
            self.foremost.observe(time.unwrap_or_default(), now);
        }
    }
}
