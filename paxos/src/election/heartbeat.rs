//! Heartbeats: one for each pair of shards, however many groups they share.

use std::time::Duration;

use loggos_core::{GroupId, Instant, Stamp};
use rkyv::{Archive, Deserialize, Serialize};

use super::Health;
use crate::{Ballot, Epoch, Member, ProtocolLimits, progress::Progress};

/// A leader's request for a lease on one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct LeaseRequest {
    /// The group.
    pub group: GroupId,
    /// The ballot, which has the permission.
    pub ballot: Ballot,
    /// Who votes on the recipient's node, in the ballot's epoch. Nodes without a voter get requests
    /// too, and so know where to send clients, and when to delete a replica.
    pub voter: Option<Member>,
}

/// The paper's I-AM-ALIVE, which also renews all the sender's leases.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Heartbeat {
    /// When it was sent, by the sender's clock.
    pub sent: Instant,
    /// For the recipient's detector.
    pub health: Health,
    /// How long the sender has lately taken to hear back from a majority of the nodes, if it knows.
    pub delay: Option<Duration>,
    /// Whether the sender goes by the length that a reply gives its leases. Release 1 does not.
    pub takes_any_lease: bool,
    /// The epoch of the sender's map.
    pub map: Epoch,
    /// Which list of lease requests is meant.
    pub version: u64,
    /// That list, until the recipient is known to have it.
    pub requests: Option<Vec<LeaseRequest>>,
    /// The time of each log that the sender leads and that is ahead of the clocks, in the order of the groups.
    pub log_times: Vec<(GroupId, Stamp)>,
    /// How far the sender has come, if it has a disk of its own.
    pub progress: Option<Progress>,
}

/// The answer to a [`Heartbeat`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct HeartbeatReply {
    /// Copied from the heartbeat.
    pub sent: Instant,
    /// The list of requests that was granted, if the sender has the one that was meant.
    pub version: Option<u64>,
    /// The groups on that list that were not granted, in the list's order.
    pub refused: Vec<GroupId>,
    /// How long the others were granted for. Release 1 does not say.
    pub lease: Option<Duration>,
    /// The sender's wall clock. Release 1 does not say.
    pub clock: Option<Stamp>,
}

impl Heartbeat {
    /// For how long a node with these `limits` grants the leases that it asks for.
    pub fn lease(&self, limits: &ProtocolLimits) -> Duration {
        if self.takes_any_lease { limits.lease } else { limits.first_lease }
    }
}

impl HeartbeatReply {
    /// For how long its leases were granted.
    pub fn lease(&self, limits: &ProtocolLimits) -> Duration {
        self.lease.unwrap_or(limits.first_lease)
    }
}

/// The lease requests made over one link, in both directions. A list crosses the link only when it
/// changes, so an idle group costs no bytes.
#[derive(Debug, Default)]
pub struct LeaseRequests {
    ours: List,
    ours_known: bool,
    theirs: List,
}

#[derive(Debug, Default)]
struct List {
    version: u64,
    requests: Vec<LeaseRequest>,
}

impl LeaseRequests {
    /// The heartbeat that makes `requests`, which are in the order of their groups.
    pub fn heartbeat(
        &mut self,
        now: Instant,
        health: Health,
        delay: Option<Duration>,
        map: Epoch,
        requests: Vec<LeaseRequest>,
    ) -> Heartbeat {
        if requests != self.ours.requests {
            (self.ours, self.ours_known) = (List { version: self.ours.version + 1, requests }, false);
        }
        let requests = (!self.ours_known).then(|| self.ours.requests.clone());
        Heartbeat {
            sent: now,
            health,
            delay,
            takes_any_lease: true,
            map,
            version: self.ours.version,
            requests,
            log_times: Vec::new(),
            progress: None,
        }
    }

    /// Puts each lease request of a heartbeat to `grant`, which binds a replica for `lease`, and returns the answer.
    pub fn answer(
        &mut self,
        heartbeat: &mut Heartbeat,
        lease: Duration,
        mut grant: impl FnMut(LeaseRequest) -> bool,
    ) -> HeartbeatReply {
        let (sent, version, lease) = (heartbeat.sent, heartbeat.version, Some(lease));
        if let Some(requests) = heartbeat.requests.take().filter(|_| version > self.theirs.version) {
            self.theirs = List { version, requests };
        }
        if version != self.theirs.version {
            return HeartbeatReply { sent, version: None, refused: Vec::new(), lease, clock: None };
        }
        let refused =
            self.theirs.requests.iter().filter(|&&request| !grant(request)).map(|request| request.group);
        HeartbeatReply { sent, version: Some(version), refused: refused.collect(), lease, clock: None }
    }

    /// The lease requests that `reply` grants. An answer to an older list grants none.
    pub fn granted<'a>(&'a mut self, reply: &'a HeartbeatReply) -> impl Iterator<Item = LeaseRequest> + 'a {
        let is_current = reply.version == Some(self.ours.version) && reply.refused.is_sorted();
        self.ours_known |= is_current;
        let requests = if is_current { &self.ours.requests[..] } else { &[] };
        requests.iter().copied().filter(|request| reply.refused.binary_search(&request.group).is_err())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(leader: &mut LeaseRequests, groups: &[u32]) -> Heartbeat {
        let request = |&group| LeaseRequest { group: GroupId(group), ballot: Ballot::default(), voter: None };
        leader.heartbeat(
            Instant(0),
            Health::default(),
            None,
            Epoch::default(),
            groups.iter().map(request).collect(),
        )
    }

    #[test]
    fn a_known_list_is_not_sent_again_but_is_checked_again() {
        let (mut leader, mut follower) = (LeaseRequests::default(), LeaseRequests::default());
        let reply = follower.answer(&mut beat(&mut leader, &[1, 2]), Duration::ZERO, |_| true);
        assert_eq!(leader.granted(&reply).count(), 2);

        let mut second = beat(&mut leader, &[1, 2]);
        assert_eq!(second.requests, None);
        let reply = follower.answer(&mut second, Duration::ZERO, |request| request.group == GroupId(2));
        assert_eq!(Vec::from_iter(leader.granted(&reply).map(|request| request.group)), [GroupId(2)]);
    }

    #[test]
    fn an_answer_to_an_older_list_grants_nothing() {
        let (mut leader, mut follower) = (LeaseRequests::default(), LeaseRequests::default());
        let late = follower.answer(&mut beat(&mut leader, &[1]), Duration::ZERO, |_| true);
        beat(&mut leader, &[1, 2]);
        assert_eq!(leader.granted(&late).count(), 0);
    }
}
