//! What a shard makes of its links' round trips, losses and backlogs, and of its peers' clocks.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{Instant, limits::KIB};
use loggos_net::{
    link::LinkId,
    wire::{ClockStatus, PeerStatus, Traffic},
};

use super::{Peers, table::OpenLink};
use crate::{background::log, shard::output::Output};

/// A few bytes that wait show a stall, and not a lack of bandwidth.
const CONGESTED_BYTES: usize = 64 * KIB;
/// On a link that keeps up, a receipt is no later than a round trip and the longest tick, which is 50 ms.
const CONGESTED_LAG: Duration = Duration::from_millis(75);

impl Peers {
    /// Lets one tick pass for the links' flow control and for the failure detector. `is_fit` says whether
    /// this shard's disk works.
    pub(crate) fn tick(&mut self, is_fit: bool, output: &mut Output, now: Instant) {
        self.detector.set_in_transit(self.table.open_links_mut().filter_map(|(_, open)| {
            let flow = open.flow.as_mut()?;
            flow.tick(output.links(), now);
            Some((open.contact, flow.in_transit_since(Traffic::Accepts)?))
        }));
        if self.slowness.is_due(now) {
            self.judge_slowness();
        }
        self.judge_clock(now);
        // Only release 1 has no flow control.
        self.detector.set_old_peer(self.table.open_links().any(|(.., open)| open.flow.is_none()));
        self.detector.tick(is_fit);
    }

    fn judge_clock(&mut self, now: Instant) {
        self.clocks.tick(now);
        let off = self.clocks.status().filter(|status| status.is_off);
        if off.is_some() == self.detector.is_clock_off() {
            return;
        }
        self.detector.set_clock_off(off.is_some());
        match off.map(ClockStatus::offset_seconds) {
            Some(seconds) => log!(
                WARN,
                "this node's clock is {:.1} s {} the cluster's, so it leaves its groups to others until that \
                 is corrected",
                seconds.abs(),
                if seconds > 0.0 { "ahead of" } else { "behind" },
            ),
            None => log!(INFO, "this node's clock agrees with the cluster's again"),
        }
    }

    fn judge_slowness(&mut self) {
        let (mut round_trips, mut best) = (BTreeMap::new(), None);
        for (_, OpenLink { contact, quality, delay, .. }) in self.table.open_links_mut() {
            let Some(round_trip) = quality.take_least_round_trip() else { continue };
            let least: &mut Duration = round_trips.entry(contact.member.node).or_insert(round_trip);
            *least = round_trip.min(*least);
            best = best.into_iter().chain(*delay).min();
        }
        let is_slow = self.slowness.judge(round_trips.into_values().collect(), best);
        if is_slow == self.detector.is_slow() {
            return;
        }
        self.detector.set_slow(is_slow);
        match self.slowness.delay().zip(best).filter(|_| is_slow) {
            Some((own, best)) => log!(
                WARN,
                "this node is slow, and leaves its groups to others until it recovers: it takes {own:.1?} to \
                 reach a majority, and another node takes {best:.1?}"
            ),
            None => log!(INFO, "this node is no longer slow, and takes its groups back"),
        }
    }

    /// Takes the packets that each link has sent and lost so far.
    pub(crate) fn note_packets(&mut self, packets: impl Fn(LinkId) -> Option<(u64, u64)>) {
        for (link, open) in self.table.open_links_mut() {
            if let Some(packets) = packets(link) {
                open.quality.note_packets(packets);
            }
        }
    }

    /// Whether this traffic waits in a queue, be it in front of the link or of the disk behind it. Without
    /// one, a receipt comes within a tick and a round trip.
    pub(crate) fn is_queued(&self, link: LinkId, traffic: Traffic, now: Instant) -> bool {
        self.table.open_link(link).is_some_and(|OpenLink { flow, quality, .. }| {
            let usual = self.limits.protocol.tick + quality.round_trip().unwrap_or_default();
            flow.as_ref().is_some_and(|flow| flow.lag(traffic, now) > usual * 2)
        })
    }

    /// Whether many bytes of accepts wait on the way to most peers, so that the bottleneck is likely this
    /// node's own link.
    pub(crate) fn is_congested(&self, now: Instant) -> bool {
        let is_congested = |&(.., OpenLink { flow, quality, .. }): &(_, _, &OpenLink)| {
            // The present round trip would include the very queue that is looked for.
            let usual = CONGESTED_LAG + quality.base_round_trip() * 5 / 4;
            flow.as_ref().is_some_and(|flow| {
                flow.backlog(Traffic::Accepts) >= CONGESTED_BYTES && flow.lag(Traffic::Accepts, now) > usual
            })
        };
        self.table.open_links().filter(is_congested).count() * 2 > self.table.open_links().count()
    }

    /// How each open link is.
    pub(crate) fn statuses(&self) -> Vec<PeerStatus> {
        let status = |(_, name, OpenLink { flow, quality, .. }): (_, &str, &OpenLink)| PeerStatus {
            name: name.into(),
            round_trip: quality.round_trip(),
            loss_ppm: quality.loss_ppm(),
            backlog_bytes: flow.iter().flat_map(|flow| Traffic::ALL.map(|it| flow.backlog(it) as u64)).sum(),
        };
        self.table.open_links().map(status).collect()
    }
}
