//! What a node has done since it started, and how it is now.

use std::time::{Duration, SystemTime};

use loggos_client::{PeerStatus, internal::merge_peers};

/// A node's figures, from [`Handle::metrics`](crate::Handle::metrics). Counts begin at its start.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Metrics {
    /// Why the node cannot be counted on, or `None` if it votes and has caught up in all its groups.
    pub unready: Option<String>,
    /// The groups that it should hold. Here, in the next two and in `elections`, the cluster map's own is left out.
    pub groups: u64,
    /// The groups that it leads.
    pub groups_led: u64,
    /// The groups that it should hold, and in which it knows of no leader.
    pub groups_leaderless: u64,
    /// The groups of which its disk has lost chosen slots that are yet to be repaired. The map's counts too.
    pub groups_damaged: u64,
    /// The files that it has found damaged while it ran, and has had written anew.
    pub rotted_files: u64,
    /// How often it has come to lead a group.
    pub elections: u64,
    /// The commands in each slot that it has applied. So the count is of slots, and the sum of commands.
    pub batch_commands: Histogram,
    /// A group's undecided slots, each time that the node has proposed one.
    pub pipeline_slots: Histogram,
    /// Slots that it has proposed with no phase 1 of their own.
    pub fast_slots: u64,
    /// Slots that it has proposed after one: those it inherited, or all if the fast path is off.
    pub regular_slots: u64,
    /// From taking a request of writes until it was applied here.
    pub commit_micros: Histogram,
    /// Each synced write to its log, or in summer to a shared disk.
    pub sync_micros: Histogram,
    /// The bytes of those writes.
    pub synced_bytes: u64,
    /// Queries that it has taken under a lease.
    pub lease_reads: u64,
    /// Queries for which it has asked a majority.
    pub quorum_reads: u64,
    /// Queries that were content with its own state.
    pub stale_reads: u64,
    /// Those that it has taken as a follower, with a read index from the leader.
    pub follower_reads: u64,
    /// Requests that it has turned away for want of room. Their clients try again.
    pub busy_answers: u64,
    /// Requests that it has dropped because their callers had stopped waiting.
    pub expired_requests: u64,
    /// The bytes of writes that it lets be under way, which follows how fast they finish.
    pub write_window_bytes: u64,
    /// Whether it leaves its groups to others, because it is far slower to reach a majority than they are.
    pub is_slow: bool,
    /// The seconds by which its wall clock is ahead of the median of all nodes', if it has compared them.
    pub clock_offset: Option<f64>,
    /// The most by which a group's log time is ahead of the clocks. It is zero unless they have been set back.
    pub time_ahead: Duration,
    /// Its links to the other nodes, by name.
    pub peers: Vec<PeerStatus>,
    /// Slots that it knows to be chosen, and has yet to apply.
    pub lag_slots: u64,
    /// The cost of the calls that it has taken, and not answered.
    pub call_queue_bytes: u64,
    /// The cost of what waits for its disks.
    pub disk_queue_bytes: u64,
    /// The cost of the slots that it holds in memory.
    pub log_bytes: u64,
    /// The [size](crate::StateMachine::size) of its state machines.
    pub state_bytes: u64,
    /// The size at which it refuses to add to them.
    pub quota_bytes: u64,
    /// The bytes of the datagrams that its shards have sent.
    pub sent_bytes: u64,
    /// The bytes of those that they have received.
    pub received_bytes: u64,
    /// The largest datagram that all its links to other nodes are known to carry, if it has any.
    pub datagram_bytes: Option<u64>,
    /// The links that clients have to its shards.
    pub client_links: u64,
    /// When the certificate that it presents expires.
    pub certificate_expiry: Option<SystemTime>,
    /// When the CA that has signed that expires.
    pub ca_expiry: Option<SystemTime>,
    /// The lines that it has left out of its log, because that did not take them.
    pub dropped_log_lines: u64,
}

impl Metrics {
    /// Adds another shard's figures.
    pub(crate) fn add(&mut self, other: Self) {
        macro_rules! sum {
            ($($field:ident)*) => { $(self.$field += other.$field;)* };
        }
        sum!(groups groups_led groups_leaderless groups_damaged rotted_files elections fast_slots);
        sum!(regular_slots synced_bytes);
        sum!(follower_reads);
        sum!(lease_reads quorum_reads stale_reads busy_answers lag_slots call_queue_bytes disk_queue_bytes);
        sum!(log_bytes state_bytes sent_bytes received_bytes client_links expired_requests write_window_bytes);
        self.clock_offset = self.clock_offset.or(other.clock_offset);
        self.time_ahead = self.time_ahead.max(other.time_ahead);
        (self.ca_expiry, self.dropped_log_lines) = (other.ca_expiry, other.dropped_log_lines);
        self.is_slow |= other.is_slow;
        self.peers = merge_peers(self.peers.drain(..).chain(other.peers));
        self.batch_commands.add(&other.batch_commands);
        self.pipeline_slots.add(&other.pipeline_slots);
        self.commit_micros.add(&other.commit_micros);
        self.sync_micros.add(&other.sync_micros);
        self.datagram_bytes = self.datagram_bytes.into_iter().chain(other.datagram_bytes).min();
        self.unready = self.unready.take().or(other.unready);
        (self.quota_bytes, self.certificate_expiry) = (other.quota_bytes, other.certificate_expiry);
    }
}

/// Whole numbers, counted by the power of two that they reach up to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    /// The last is for all that are larger.
    buckets: [u64; 32],
    sum: u64,
}

impl Histogram {
    /// How many numbers there are.
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Their sum.
    pub fn sum(&self) -> u64 {
        self.sum
    }

    /// The bounds 1, 2, 4 and so on to 2³⁰, each with how many numbers are no larger.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..31).zip(self.buckets).scan(0, |below, (power, count)| {
            *below += count;
            Some((1 << power, *below))
        })
    }

    pub(crate) fn record(&mut self, number: u64) {
        self.buckets[number.min(1 << 31).next_power_of_two().ilog2() as usize] += 1;
        self.sum = self.sum.wrapping_add(number);
    }

    fn add(&mut self, other: &Self) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(count, more)| *count += more);
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_number_counts_under_the_first_bound_that_it_does_not_pass() {
        let mut histogram = super::Histogram::default();
        for number in [0, 1, 2, 3, 4, 5, 1 << 40] {
            histogram.record(number);
        }
        assert_eq!(Vec::from_iter(histogram.buckets().take(4)), [(1, 2), (2, 3), (4, 5), (8, 6)]);
        assert_eq!(histogram.buckets().last(), Some((1 << 30, 6)));
        assert_eq!((histogram.count(), histogram.sum()), (7, 15 + (1 << 40)));
    }
}
