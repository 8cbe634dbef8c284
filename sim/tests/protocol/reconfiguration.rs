//! An exhaustive check of real replicas that change their voters, with leases and a full pipeline.
//!
//! Any request may be delivered next or never. To keep five nodes within reach, its answers arrive
//! at once or never, and disks are instant: `model` covers late answers and crashes.

use std::{collections::BTreeMap, hash::BuildHasher, sync::Arc};

use loggos_core::{Instant, Slot};
use loggos_paxos::*;
use stateright::{Checker, Model, Property};

use crate::test_replica::{TestReplica, member, replicas, request};

/// Also the pipeline's depth, so a leader can always propose as far as the window lets it.
const WINDOW: u32 = 2;

struct Bounds {
    nodes: usize,
    /// The first so many nodes vote at first.
    voters: usize,
    /// What n1, which leads from the start, proposes. It is given a write right behind that, and one
    /// more than fits in the window.
    change: &'static [usize],
    /// The nodes that may stand later, in this order, each with one write.
    rivals: &'static [usize],
    /// The pairs of nodes that never hear from each other.
    cuts: &'static [(usize, usize)],
    /// Heartbeats that may be granted, and times that all leases may run out.
    lease_requests: u8,
    expiries: u8,
    must_reach: Vec<Property<Self>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    replicas: Vec<Arc<TestReplica>>,
    in_transit: BTreeMap<u64, Arc<(usize, Envelope)>>,
    now: Instant,
    rivals: usize,
    lease_requests: u8,
    expiries: u8,
    has_write: Vec<bool>,
    /// Each batch that anyone has chosen, and whether it had a rival.
    chosen: BTreeMap<Slot, (Batch, bool)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    /// A request arrives, and perhaps its answers.
    Deliver(u64, bool),
    Stand,
    RequestLease(usize, usize),
    Expire,
}

impl Model for Bounds {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (tuning, limits) = (
            Tuning { pipeline: WINDOW as usize, max_batch: 1, ..Tuning::default() },
            ProtocolLimits::default(),
        );
        let mut state = State {
            now: Instant(0) + limits.lease,
            replicas: replicas(self.nodes, self.voters, tuning, ProtocolLimits { window: WINDOW, ..limits })
                .map(Arc::new)
                .collect(),
            in_transit: BTreeMap::new(),
            rivals: 0,
            lease_requests: self.lease_requests,
            expiries: self.expiries,
            has_write: vec![false; self.nodes],
            chosen: BTreeMap::new(),
        };
        state.act(0, |test_replica, now| test_replica.nominate(Ballot::default(), now));
        while let Some(&hash) = state.in_transit.keys().next() {
            state.deliver(hash, true);
        }
        state.act(0, |test_replica, _| {
            test_replica
                .replica
                .propose_voters(Membership::new(self.change.iter().copied().map(member)))
                .unwrap();
            test_replica.replica.submit(request("a")).unwrap();
            test_replica.replica.submit(request("b")).unwrap();
        });
        state.has_write[0] = true;
        self.tidy(&mut state);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend(
            state
                .in_transit
                .keys()
                .flat_map(|&hash| [true, false].map(|answers| Action::Deliver(hash, answers))),
        );
        actions.extend((state.rivals < self.rivals.len()).then_some(Action::Stand));
        actions.extend((state.expiries > 0).then_some(Action::Expire));
        for leader in (0..self.nodes)
            .filter(|&node| state.lease_requests > 0 && state.replica(node).leading().is_some())
        {
            let votes = |&node: &usize| state.replica(leader).context().membership.contains(member(node));
            let followers =
                (0..self.nodes).filter(|&node| node != leader && self.joins(leader, node)).filter(votes);
            actions.extend(followers.map(|node| Action::RequestLease(leader, node)));
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = state.clone();
        match action {
            Action::Deliver(hash, answers) => state.deliver(hash, answers),
            Action::Stand => {
                let node = self.rivals[state.rivals];
                (state.rivals, state.has_write[node]) = (state.rivals + 1, true);
                state.act(node, |test_replica, now| test_replica.nominate(Ballot::default(), now));
            }
            Action::RequestLease(leader, node) => {
                let (request, mut is_granted) =
                    (state.replica(leader).lease_request(member(node).node)?, false);
                let lease = ProtocolLimits::default().lease;
                state.act(node, |test_replica, now| {
                    is_granted = test_replica.replica.handle_lease_request(
                        request,
                        lease,
                        now,
                        &mut test_replica.outbox,
                    )
                });
                is_granted.then_some(())?;
                state.act(leader, |test_replica, now| {
                    test_replica.replica.handle_granted(request, now, lease)
                });
                state.lease_requests -= 1;
            }
            Action::Expire => {
                (state.now, state.expiries) =
                    (state.now + ProtocolLimits::default().lease, state.expiries - 1)
            }
        }
        self.tidy(&mut state);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("agreement", |_, state| {
                state.chosen.values().all(|(_, has_rival)| !has_rival)
            }),
            Property::<Self>::always("no read misses a chosen slot", |bounds, state| {
                let last = state.chosen.keys().next_back().copied().unwrap_or_default();
                (0..bounds.nodes).all(|node| !state.reads(node) || state.replica(node).chosen() == last)
            }),
            Property::<Self>::always(
                "a majority holds all slots before an epoch that has a leader",
                |_, state| {
                    state
                        .replicas
                        .iter()
                        .map(|test_replica| &test_replica.replica)
                        .filter(|replica| replica.leading().is_some())
                        .all(|leader| {
                            let ReplicaContext { epoch, membership, .. } = leader.context();
                            membership.has_majority(|voter| {
                                state.replicas[voter.node.0 as usize].durable_epoch() >= *epoch
                            })
                        })
                },
            ),
            Property::<Self>::sometimes("the new voters choose a write", |_, state| {
                let first = state.chosen.iter().find(|(_, (batch, _))| batch.change.is_some());
                first.is_some_and(|(slot, _)| {
                    state
                        .chosen
                        .range(slot.plus(WINDOW as usize)..)
                        .any(|(_, (batch, _))| !batch.requests.is_empty())
                })
            }),
        ];
        properties.extend(self.must_reach.iter().cloned());
        properties
    }
}

impl Bounds {
    fn joins(&self, a: usize, b: usize) -> bool {
        !self.cuts.contains(&(a.min(b), a.max(b)))
    }

    /// Drops what can never arrive, or could only be rejected.
    fn tidy(&self, State { replicas, in_transit, .. }: &mut State) {
        in_transit.retain(|_, packet| {
            let (to, Envelope { from, message, .. }) = &**packet;
            let replica = &replicas[*to].replica;
            let is_live = match *message {
                Message::Prepare { ballot, .. } => {
                    ballot >= replica.durable().promised() && ballot.epoch >= replica.context().epoch
                }
                // A learner's votes count for nothing, and it can fetch the slots.
                Message::Accept { entry: LogEntry { ballot, .. }, .. } => {
                    let votes =
                        if ballot.epoch.number == 0 { *to < self.voters } else { self.change.contains(to) };
                    votes && ballot >= replica.durable().promised()
                }
                Message::Decide { ballot, chosen } => {
                    ballot >= replica.durable().promised() && chosen > replica.chosen()
                }
                _ => true,
            };
            is_live && self.joins(from.node.0 as usize, *to)
        });
    }
}

impl State {
    fn replica(&self, node: usize) -> &Replica {
        &self.replicas[node].replica
    }

    /// Whether a node would answer a read at once, under its lease.
    fn reads(&self, node: usize) -> bool {
        let may_read = |mut replica: Replica| {
            replica.begin_read(self.now).is_ok_and(|ticket| replica.may_read(ticket, replica.chosen()))
        };
        self.replica(node).holds_lease(self.now) && may_read(self.replica(node).clone())
    }

    fn deliver(&mut self, hash: u64, answers: bool) {
        let packet = self.in_transit.remove(&hash).expect("it is in transit");
        let (to, Envelope { from, message, .. }) = &*packet;
        self.act(*to, |test_replica, now| {
            test_replica.replica.handle(*from, message.clone(), now, &mut test_replica.outbox)
        });
        let is_request = |message: &Message| {
            matches!(
                message,
                Message::Prepare { .. }
                    | Message::Accept { .. }
                    | Message::Decide { .. }
                    | Message::HandOver { .. }
            )
        };
        while let Some((&hash, _)) = self.in_transit.iter().find(|(_, packet)| !is_request(&packet.1.message))
        {
            if answers {
                self.deliver(hash, true);
            } else {
                self.in_transit.remove(&hash);
            }
        }
    }

    /// Gives a node an input, and ends its turn. A leader is given its write as soon as it takes one.
    fn act(&mut self, node: usize, input: impl FnOnce(&mut TestReplica, Instant)) {
        let (test_replica, now, mut messages) =
            (Arc::make_mut(&mut self.replicas[node]), self.now, Vec::new());
        input(test_replica, now);
        loop {
            messages.extend(test_replica.turn(now).messages);
            self.has_write[node] |= !test_replica.replica.take_unproposed().is_empty();
            if test_replica.needs_sync() {
                test_replica.sync();
            } else if self.has_write[node]
                && test_replica.replica.context().epoch.number + self.rivals as u32 > 0
                && test_replica.replica.submit(request(&node.to_string())).is_ok()
            {
                self.has_write[node] = false;
            } else {
                break;
            }
        }

        test_replica.normalise();
        for packet in messages {
            let hash = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default().hash_one(&packet);
            self.in_transit.insert(hash, Arc::new(packet));
        }
        for slot in (1..=test_replica.replica.chosen().0).map(Slot) {
            let batch = test_replica.replica.batch(slot).unwrap();
            let (first, has_rival) = self.chosen.entry(slot).or_insert((batch.clone(), false));
            *has_rival |= first != batch;
        }
    }
}

fn check(bounds: Bounds) {
    let checker = bounds.checker().threads(2).spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

fn change(nodes: usize, voters: usize, change: &'static [usize], rivals: &'static [usize]) -> Bounds {
    Bounds {
        nodes,
        voters,
        change,
        rivals,
        cuts: &[],
        lease_requests: 0,
        expiries: 0,
        must_reach: Vec::new(),
    }
}

fn rival_inherits_the_change() -> Property<Bounds> {
    Property::sometimes("a rival completes the change", |bounds: &Bounds, state: &State| {
        state.replica(bounds.rivals[0]).context().epoch.number == 1 && state.replica(0).chosen() == Slot(0)
    })
}

#[test]
fn one_of_three_is_replaced() {
    check(Bounds { must_reach: vec![rival_inherits_the_change()], ..change(4, 3, &[0, 1, 3], &[1]) });
}

#[test]
fn three_grow_to_five() {
    check(Bounds { cuts: &[(0, 2)], ..change(5, 3, &[0, 1, 2, 3, 4], &[2]) });
}

#[test]
fn five_shrink_to_three() {
    check(Bounds { cuts: &[(0, 3), (0, 4), (1, 4)], ..change(5, 5, &[0, 1, 4], &[4]) });
}

#[test]
fn a_lease_of_the_old_voters_against_a_rival_that_completes_the_change() {
    let must_reach = vec![
        rival_inherits_the_change(),
        Property::sometimes("the old leader reads", |_, state: &State| state.reads(0)),
        Property::sometimes("the rival reads", |_, state: &State| {
            state.reads(2) && state.replica(2).context().epoch.number == 1
        }),
    ];
    let cuts = &[(0, 2), (0, 3), (0, 4), (1, 3), (1, 4), (2, 4)];
    check(Bounds { lease_requests: 2, expiries: 1, cuts, must_reach, ..change(5, 3, &[2, 3, 4], &[2]) });
}

#[test]
fn a_lease_that_the_old_voters_grant_after_the_new_have_moved_on() {
    let is_late = |_: &Bounds, state: &State| {
        state.replica(2).holds_lease(state.now) && state.replica(0).chosen() > Slot(2)
    };
    let (cuts, must_reach) = (
        &[(0, 2), (0, 4), (1, 3), (1, 4), (2, 3), (2, 4)],
        vec![Property::sometimes("there is one", is_late)],
    );
    check(Bounds { lease_requests: 2, expiries: 1, cuts, must_reach, ..change(5, 3, &[0, 3, 4], &[2]) });
}
