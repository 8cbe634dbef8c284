//! The failure detector Ω of the paper's figure 28, shared by all the groups of a shard.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use loggos_core::{GroupId, Instant, NodeId, Sharding};
use rkyv::{Archive, Deserialize, Serialize};

use crate::{Member, ProtocolLimits, ReplicaContext, limits::RESTARTS};

/// One shard of another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Contact {
    /// The member that its replicas are.
    pub member: Member,
    /// Its number.
    pub shard: u16,
    /// How its node has dealt the groups out.
    pub sharding: Sharding,
}

impl Contact {
    /// Whether this shard runs its node's replica of `group`.
    pub fn runs(&self, group: GroupId) -> bool {
        self.sharding.is_sound() && self.sharding.shard_of(group) == self.shard
    }

    fn key(&self) -> (NodeId, u16) {
        (self.member.node, self.shard)
    }
}

/// What a shard says of itself in each heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Health {
    /// Its restarts that are not yet forgiven: the paper's epoch number.
    pub restarts: u32,
    /// How many the recipient had when it last started, by the sender's count.
    pub your_restarts: u32,
    /// Whether its disk works.
    pub fit: bool,
    /// Whether it would rather lead nothing.
    pub is_draining: bool,
    /// Whether it takes far longer to reach a majority than other nodes do.
    pub is_slow: bool,
    /// Whether its wall clock is far from those of most nodes.
    pub is_clock_off: bool,
    /// Whether it must not be given a vote, whatever the map says so far.
    pub is_read_only: bool,
    /// Whether it agrees that the groups of a shard should have one leader between them.
    pub gathers: bool,
    /// The groups of which it has lost chosen slots, and which it cannot lead until they are repaired.
    pub damaged: Vec<GroupId>,
    /// The shards that answer it.
    pub reaches: Vec<Contact>,
}

impl Health {
    fn reaches_replica(&self, group: GroupId, member: Member) -> bool {
        self.reaches.iter().any(|contact| contact.member == member && contact.runs(group))
    }
}

/// What stands against a member as a leader, the weightiest first. The default is nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Handicap {
    is_draining: bool,
    is_slow: bool,
    is_clock_off: bool,
    restarts: u32,
}

/// Which peers a shard trusts, and which of them should lead.
///
/// Silence is counted in the shard's own ticks, so a shard that was itself stalled suspects nobody.
///
/// The paper spreads restart counts by taking maxima, under which they could never decay. Here the
/// witnesses of a restart tell the node its count, and from then on all go by what it says.
#[derive(Clone, Debug)]
pub struct Detector {
    limits: Arc<ProtocolLimits>,
    ticks: u32,
    restarts_at_start: u32,
    fit: bool,
    is_draining: bool,
    is_slow: bool,
    is_clock_off: bool,
    is_read_only: bool,
    damaged: Vec<GroupId>,
    has_old_peer: bool,
    /// Its own shard's number, while it agrees to gather.
    gathering: Option<u16>,
    peers: BTreeMap<(NodeId, u16), Peer>,
    in_transit: Vec<(Contact, Instant)>,
    /// As of the last tick, until the next input.
    digest: Option<u64>,
}

#[derive(Clone, Debug)]
struct Peer {
    contact: Contact,
    run: u64,
    restarts_at_start: u32,
    health: Health,
    /// Ticks since it last answered a heartbeat, which shows that the link works both ways.
    silence: Option<u32>,
    patience: u32,
    /// Ticks for which it has been trusted without a break.
    steady: u32,
}

impl Peer {
    fn is_trusted(&self) -> bool {
        self.silence.is_some_and(|silence| silence <= self.patience)
    }
}

impl Detector {
    /// A detector that has met nobody.
    pub fn new(limits: Arc<ProtocolLimits>) -> Self {
        let (ticks, restarts_at_start, is_draining, is_slow, gathering, peers, in_transit, digest) =
            Default::default();
        Self {
            limits,
            ticks,
            restarts_at_start,
            fit: true,
            is_draining,
            is_slow,
            is_clock_off: false,
            is_read_only: false,
            damaged: Vec::new(),
            has_old_peer: false,
            gathering,
            peers,
            in_transit,
            digest,
        }
    }

    /// Takes note of a new link. `run` is a number that the peer draws at every start.
    pub fn meet(&mut self, contact: Contact, run: u64) {
        let known = self.peers.get(&contact.key());
        if known.is_some_and(|peer| peer.run == run) {
            return;
        }
        let restarts = known.map_or(0, |peer| peer.health.restarts.saturating_add(1).min(RESTARTS));
        let peer = Peer {
            contact,
            run,
            restarts_at_start: restarts,
            health: Health { restarts, ..Health::default() },
            silence: None,
            patience: self.limits.patience_ticks,
            steady: 0,
        };
        self.peers.insert(contact.key(), peer);
        self.digest = None;
    }

    /// Forgets the nodes that are not `kept`.
    pub fn retain(&mut self, kept: impl Fn(NodeId) -> bool) {
        self.peers.retain(|&(node, _), _| kept(node));
        self.digest = None;
    }

    /// Makes this shard the last choice for any group, or undoes that.
    pub fn set_draining(&mut self, is_draining: bool) {
        (self.is_draining, self.digest) = (is_draining, None);
    }

    /// Makes this shard a worse choice than any that is not slow, or undoes that.
    pub fn set_slow(&mut self, is_slow: bool) {
        (self.is_slow, self.digest) = (is_slow, None);
    }

    /// Whether it is slow.
    pub fn is_slow(&self) -> bool {
        self.is_slow
    }

    /// Makes this shard a worse choice than any whose clock is right, or undoes that.
    pub fn set_clock_off(&mut self, is_off: bool) {
        (self.is_clock_off, self.digest) = (is_off, None);
    }

    /// Whether its clock is off.
    pub fn is_clock_off(&self) -> bool {
        self.is_clock_off
    }

    /// Keeps leaders from giving this shard a vote.
    pub fn set_read_only(&mut self, is_read_only: bool) {
        self.is_read_only = is_read_only;
    }

    /// Makes this shard no choice at all for these groups.
    pub fn set_damaged(&mut self, groups: Vec<GroupId>) {
        (self.damaged, self.digest) = (groups, None);
    }

    /// Says whether any peer runs release 1, which knows of no handicap but draining. All must rank this shard
    /// alike, or two could each nominate itself for ever. So it then counts as draining if it is slow or
    /// damaged, or its clock is off.
    pub fn set_old_peer(&mut self, has_old_peer: bool) {
        self.has_old_peer = has_old_peer;
    }

    /// Takes the peers to which accepts are on their way, each with when the oldest of those may have been
    /// sent. None is on its way to any other.
    pub fn set_in_transit(&mut self, in_transit: impl IntoIterator<Item = (Contact, Instant)>) {
        self.in_transit.clear();
        self.in_transit.extend(in_transit);
    }

    /// Whether an accept that was sent to `node`'s replica of `group` at `sent` may still be on its way.
    pub(crate) fn is_in_transit(&self, group: GroupId, node: NodeId, sent: Instant) -> bool {
        self.in_transit.iter().any(|&(to, since)| to.member.node == node && to.runs(group) && since <= sent)
    }

    /// Has this shard, which has that number, agree to gather the leaders or not.
    pub fn set_gathering(&mut self, shard: u16, agrees: bool) {
        (self.gathering, self.digest) = (agrees.then_some(shard), None);
    }

    /// Whether it is the last choice.
    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    /// Lets one tick pass. `fit` says whether this shard's disk works.
    pub fn tick(&mut self, fit: bool) {
        (self.ticks, self.fit) = (self.ticks.saturating_add(1), fit);
        for peer in self.peers.values_mut() {
            peer.silence = peer.silence.map(|silence| silence.saturating_add(1));
            peer.steady = if peer.is_trusted() { peer.steady.saturating_add(1) } else { 0 };
            if peer.steady > 0 && peer.steady.is_multiple_of(self.limits.forgive_ticks) {
                peer.patience = (peer.patience - 1).max(self.limits.patience_ticks);
            }
        }
        let mut hasher = DefaultHasher::new();
        (self.fit, self.handicap(), self.gathering, &self.damaged).hash(&mut hasher);
        for peer in self.trusted() {
            (peer.contact, &peer.health, peer.steady >= self.limits.settle_ticks).hash(&mut hasher);
        }
        self.digest = Some(hasher.finish());
    }

    /// Stays the same for as long as all that it tells a leader does.
    pub(crate) fn digest(&self) -> Option<u64> {
        self.digest
    }

    /// What to tell `to` in a heartbeat.
    pub fn health(&self, to: Contact) -> Health {
        let Handicap { is_draining, is_slow, is_clock_off, restarts } = self.handicap();
        Health {
            restarts,
            your_restarts: self.peers.get(&to.key()).map_or(0, |peer| peer.restarts_at_start),
            fit: self.fit,
            is_draining,
            is_slow,
            is_clock_off,
            is_read_only: self.is_read_only,
            gathers: self.gathering.is_some(),
            damaged: self.damaged.clone(),
            reaches: self.trusted().map(|peer| peer.contact).collect(),
        }
    }

    /// Takes what a peer said in a heartbeat.
    pub fn handle_health(&mut self, from: Contact, health: Health) {
        self.digest = None;
        self.restarts_at_start = self.restarts_at_start.max(health.your_restarts.min(RESTARTS));
        if let Some(peer) = self.peers.get_mut(&from.key()) {
            // Until it has answered, it may not have been told of its own restart.
            let floor = if peer.silence.is_none() { peer.restarts_at_start } else { 0 };
            peer.health = Health { restarts: health.restarts.max(floor), ..health };
        }
    }

    /// Takes a peer's answer to a heartbeat. If it was suspected, that was false: wait longer next time.
    pub fn handle_reply(&mut self, from: Contact) {
        self.digest = None;
        if let Some(peer) = self.peers.get_mut(&from.key()) {
            if peer.silence.is_some() && !peer.is_trusted() {
                peer.patience = (peer.patience + 2).min(self.limits.patience_ticks_max);
            }
            peer.silence = Some(0);
        }
    }

    /// The longest time-out now in force, in ticks.
    pub fn patience_max(&self) -> u32 {
        self.peers.values().map(|peer| peer.patience).max().unwrap_or(self.limits.patience_ticks)
    }

    /// Whether `voter`'s replica of the context's group is this one, or answers.
    pub fn reaches(&self, context: &ReplicaContext, voter: Member) -> bool {
        voter == context.me || self.peer(context.group, voter).is_some()
    }

    /// Whether another node's replica of `group` answers, be it a voter or not.
    pub fn hears(&self, group: GroupId, node: NodeId) -> bool {
        self.peer_on(group, node).is_some()
    }

    /// The nodes of which that holds.
    pub(crate) fn peers(&self, group: GroupId) -> impl Iterator<Item = NodeId> {
        self.trusted().filter(move |peer| peer.contact.runs(group)).map(|peer| peer.contact.member.node)
    }

    /// Whether `member`'s replica of `group` answers, and its disk works.
    pub fn is_well(&self, group: GroupId, member: Member) -> bool {
        self.peer(group, member).is_some_and(|peer| peer.health.fit)
    }

    /// Whether it is also willing to vote.
    pub(crate) fn may_vote(&self, group: GroupId, member: Member) -> bool {
        self.peer(group, member).is_some_and(|peer| peer.health.fit && !peer.health.is_read_only)
    }

    /// Whether a majority of the group's voters is within reach.
    fn reaches_majority(&self, context: &ReplicaContext) -> bool {
        context.membership.has_majority(|voter| self.reaches(context, voter))
    }

    /// Whether this replica could get anything chosen. A group's only voter has nobody to make way for.
    pub(crate) fn may_lead(&self, context: &ReplicaContext) -> bool {
        let is_best_hope = self.fit || context.membership.voters().len() == 1;
        is_best_hope && context.membership.contains(context.me) && self.reaches_majority(context)
    }

    /// Whether `voter` could.
    pub(crate) fn could_lead(&self, context: &ReplicaContext, voter: Member) -> bool {
        self.candidacy(context, voter).is_some()
    }

    /// Ticks of silence after which to give up on `leader`.
    pub(crate) fn patience(&self, group: GroupId, leader: Option<Member>) -> u32 {
        let peer =
            self.peers.values().find(|peer| Some(peer.contact.member) == leader && peer.contact.runs(group));
        peer.map_or(self.limits.patience_ticks, |peer| peer.patience)
    }

    /// Ω's output: the voter that should lead.
    pub(crate) fn nominee(&self, context: &ReplicaContext) -> Option<Member> {
        self.gatherer(context).or_else(|| self.favourite(context))
    }

    /// The voter that leads all the groups of this group's shard, if leaders are gathered. The voters take
    /// the shards in turn, as the first of them numbers its own.
    ///
    /// Each voter must agree, be well, and reach all the others. Then they all come to the same answer. If
    /// some went by this and others by the map, they could hand a group back and forth for ever.
    fn gatherer(&self, context: &ReplicaContext) -> Option<Member> {
        let (mut shard, voters) = (self.gathering?, context.membership.voters());
        for (index, &voter) in voters.iter().enumerate() {
            if self.candidacy(context, voter)? != Handicap::default() || !context.wanted.contains(&voter.node)
            {
                return None;
            }
            if voter != context.me {
                let Peer { contact, health, .. } = self.peer(context.group, voter)?;
                let is_reached =
                    |&other: &Member| other == voter || health.reaches_replica(context.group, other);
                if !health.gathers || !voters.iter().all(is_reached) {
                    return None;
                }
                shard = if index == 0 { contact.shard } else { shard };
            }
        }
        Some(voters[usize::from(shard) % voters.len()])
    }

    /// Of the voters that could lead, the map's favourite among those with the least against them.
    fn favourite(&self, context: &ReplicaContext) -> Option<Member> {
        let mut best: Option<(Handicap, Member)> = None;
        for voter in context.candidates().filter_map(|node| context.membership.on(node)) {
            match self.candidacy(context, voter) {
                Some(handicap) if handicap == Handicap::default() => return Some(voter),
                Some(handicap) if best.is_none_or(|(least, _)| handicap < least) => {
                    best = Some((handicap, voter))
                }
                _ => {}
            }
        }
        best.map(|(_, voter)| voter)
    }

    /// The nominee, if it is another member that has been well for long enough to be handed the
    /// group. A shard that is draining cannot wait for that.
    pub fn successor(&self, context: &ReplicaContext) -> Option<Member> {
        let peer = self.peer(context.group, self.nominee(context)?)?;
        let is_stable = peer.health.restarts == 0 && peer.steady >= self.limits.settle_ticks;
        (!peer.health.is_draining && (is_stable || self.is_draining)).then_some(peer.contact.member)
    }

    /// What stands against `voter`, if it could lead.
    fn candidacy(&self, context: &ReplicaContext, voter: Member) -> Option<Handicap> {
        if voter == context.me {
            return (self.may_lead(context) && !self.damaged.contains(&context.group))
                .then(|| self.handicap());
        }
        let health = &self.peer(context.group, voter)?.health;
        let Health { restarts, fit, is_draining, is_slow, is_clock_off, .. } = *health;
        let is_reached = |other| health.reaches_replica(context.group, other);
        let is_able = fit && !health.damaged.contains(&context.group);
        (is_able && context.membership.has_majority(|other| other == voter || is_reached(other)))
            .then_some(Handicap { is_draining, is_slow, is_clock_off, restarts })
    }

    fn handicap(&self) -> Handicap {
        let Self { is_draining, is_slow, is_clock_off, .. } = *self;
        let restarts = self.restarts();
        if self.has_old_peer {
            return Handicap {
                is_draining: is_draining || is_slow || is_clock_off || !self.damaged.is_empty(),
                restarts,
                ..Handicap::default()
            };
        }
        Handicap { is_draining, is_slow, is_clock_off, restarts }
    }

    fn restarts(&self) -> u32 {
        self.restarts_at_start.saturating_sub(self.ticks / self.limits.forgive_ticks)
    }

    fn peer(&self, group: GroupId, member: Member) -> Option<&Peer> {
        self.peer_on(group, member.node).filter(|peer| peer.contact.member == member)
    }

    fn peer_on(&self, group: GroupId, node: NodeId) -> Option<&Peer> {
        let mut shards = self.peers.range((node, 0)..=(node, u16::MAX)).map(|(_, peer)| peer);
        shards.find(|peer| peer.is_trusted() && peer.contact.runs(group))
    }

    fn trusted(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.is_trusted())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: Contact = Contact {
        member: Member { node: NodeId(1), incarnation: loggos_core::Incarnation(1) },
        shard: 0,
        sharding: loggos_core::Sharding::unsplit(1),
    };

    fn live(detector: &mut Detector, ticks: u32) {
        for _ in 0..ticks {
            detector.handle_reply(PEER);
            detector.tick(true);
        }
    }

    #[test]
    fn a_false_suspicion_raises_the_time_out_until_it_is_forgiven() {
        let limits = Arc::new(ProtocolLimits::default());
        let mut detector = Detector::new(limits.clone());
        detector.meet(PEER, 1);
        live(&mut detector, 1);
        (0..limits.patience_ticks).for_each(|_| detector.tick(true));
        assert!(detector.health(PEER).reaches.is_empty());
        live(&mut detector, 1);
        assert_eq!(detector.patience_max(), limits.patience_ticks + 2);
        live(&mut detector, 3 * limits.forgive_ticks);
        assert_eq!(detector.patience_max(), limits.patience_ticks);
    }

    #[test]
    fn nothing_stays_on_its_way_to_a_shard_that_is_gone() {
        let (mut detector, gone) = (
            Detector::new(Arc::default()),
            Contact { shard: 1, sharding: loggos_core::Sharding::unsplit(2), ..PEER },
        );
        let is_in_transit = |detector: &Detector| {
            [4, 5].map(|sent| detector.is_in_transit(GroupId(1), NodeId(1), Instant(sent)))
        };
        detector.set_in_transit([(gone, Instant(5))]);
        assert_eq!(is_in_transit(&detector), [false, true]);
        detector.set_in_transit([(PEER, Instant(6))]);
        assert_eq!(is_in_transit(&detector), [false, false]);
    }

    #[test]
    fn restarts_are_counted_by_witnesses_and_decay() {
        let limits = Arc::new(ProtocolLimits::default());
        let (mut witness, mut restarted) = (Detector::new(limits.clone()), Detector::new(limits.clone()));
        for run in [1, 1, 2, 3] {
            witness.meet(PEER, run);
        }
        for expected in [2, 1, 0, 0] {
            restarted.handle_health(PEER, witness.health(PEER));
            assert_eq!(restarted.health(PEER).restarts, expected);
            live(&mut restarted, limits.forgive_ticks);
        }
    }
}
