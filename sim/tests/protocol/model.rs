//! An exhaustive check of three real replicas at small bounds.
//!
//! Any message may be delivered next or never. Leases last no time, so nothing holds a rival back.

use std::{collections::BTreeMap, hash::BuildHasher, sync::Arc, time::Duration};

use loggos_core::{Instant, Slot};
use loggos_paxos::*;
use stateright::{Checker, Model, Property};

use crate::test_replica::{TestReplica, member, replicas, request};

const NOW: Instant = Instant(0);

/// What may happen in one run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Allowance {
    /// The nodes that will stand, in this order, each with the number of writes that it is given.
    campaigns: Vec<(usize, u8)>,
    crashes: u8,
    /// Restarts that find the batch of one undecided entry damaged.
    rots: u8,
    /// Ticks of a leader, on which it repeats what is unanswered and announces decisions.
    ticks: u8,
}

struct Bounds {
    allowance: Allowance,
    tuning: Tuning,
    /// Whether a sync is a step of its own. If not, a node syncs after each input unless it crashes.
    slow_disks: bool,
    /// Whether rejections arrive. They only ever stop a leader, and multiply the states.
    rejections: bool,
    /// What some run must show, or the bounds are too small to mean anything.
    must_reach: Vec<Property<Self>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    replicas: Vec<Arc<TestReplica>>,
    /// By hash, so that equal sets are equal states.
    in_transit: BTreeMap<u64, Arc<(usize, Envelope)>>,
    left: Allowance,
    writes_left: [u8; 3],
    /// Each batch that anyone has ever chosen, and whether it had a rival.
    chosen: BTreeMap<Slot, (Batch, bool)>,
    /// Whether a node has been the first to choose another's write.
    is_inherited: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Input {
    Stand,
    Deliver(u64),
    Tick,
    Sync,
    Rot(Slot),
    Nothing,
}

/// A node takes an input, and then perhaps crashes.
type Action = (usize, Input, bool);

impl Model for Bounds {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let limits = ProtocolLimits {
            lease: Duration::ZERO,
            first_lease: Duration::ZERO,
            resend: Duration::ZERO,
            page_bytes: 1,
            ..ProtocolLimits::default()
        };
        let replicas = replicas(3, 3, self.tuning, limits).map(Arc::new);
        vec![State {
            replicas: replicas.collect(),
            in_transit: BTreeMap::new(),
            left: self.allowance.clone(),
            writes_left: [0; 3],
            chosen: BTreeMap::new(),
            is_inherited: false,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let mut inputs =
            Vec::from_iter(state.in_transit.iter().map(|(&hash, packet)| (packet.0, Input::Deliver(hash))));
        inputs.extend(state.left.campaigns.first().map(|&(node, _)| (node, Input::Stand)));
        for (node, test_replica) in state.replicas.iter().enumerate() {
            inputs.extend(
                (state.left.ticks > 0 && test_replica.replica.leading().is_some())
                    .then_some((node, Input::Tick)),
            );
            inputs.extend(test_replica.needs_sync().then_some((node, Input::Sync)));
            let entries = test_replica.synced_entries().filter(|_| state.left.rots > 0);
            inputs.extend(entries.map(|slot| (node, Input::Rot(slot))));
            actions.extend((state.left.crashes > 0).then_some((node, Input::Nothing, true)));
        }
        for (node, input) in inputs {
            actions.extend((state.left.crashes > 0 && !self.slow_disks).then(|| (node, input.clone(), true)));
            actions.push((node, input, false));
        }
    }

    fn next_state(&self, state: &State, (node, input, crashes): Action) -> Option<State> {
        let mut state = state.clone();
        let test_replica = Arc::make_mut(&mut state.replicas[node]);
        match input {
            Input::Stand => {
                state.writes_left[node] = state.left.campaigns.remove(0).1;
                test_replica.nominate(Ballot::default(), NOW);
            }
            Input::Deliver(hash) => {
                let envelope = &state.in_transit.remove(&hash)?.1;
                test_replica.replica.handle(
                    envelope.from,
                    envelope.message.clone(),
                    NOW,
                    &mut test_replica.outbox,
                );
            }
            Input::Tick => {
                state.left.ticks -= 1;
                test_replica.tick(&[(node + 1) % 3, (node + 2) % 3].map(member), None, NOW);
            }
            Input::Sync => test_replica.sync(),
            Input::Rot(slot) => {
                state.left.rots -= 1;
                test_replica.rot(slot, NOW);
            }
            Input::Nothing => {}
        }
        state.turn(node);
        while !self.slow_disks && !crashes && state.replicas[node].needs_sync() {
            Arc::make_mut(&mut state.replicas[node]).sync();
            state.turn(node);
        }
        if crashes {
            state.left.crashes -= 1;
            Arc::make_mut(&mut state.replicas[node]).restart(NOW);
        }
        Arc::make_mut(&mut state.replicas[node]).normalise();
        state.drop_useless_packets(self.rejections);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("agreement", |_, state| {
                state.chosen.values().all(|(_, has_rival)| !has_rival)
            }),
            Property::<Self>::always("no write is chosen in two slots", |_, state| {
                let writes = Vec::from_iter(state.chosen.values().flat_map(|(batch, _)| &batch.requests));
                writes.iter().enumerate().all(|(index, write)| !writes[..index].contains(write))
            }),
        ];
        properties.extend(self.must_reach.iter().cloned());
        properties
    }
}

impl State {
    /// Ends a node's turn. A leader is given its writes as soon as it will take them.
    fn turn(&mut self, node: usize) {
        let test_replica = Arc::make_mut(&mut self.replicas[node]);
        let mut messages = test_replica.turn(NOW).messages;
        while let (Some(ballot), left @ 1..) = (test_replica.replica.leading(), self.writes_left[node]) {
            self.writes_left[node] -= 1;
            let command = format!("{node}.{}.{left}", self.left.campaigns.len());
            test_replica
                .replica
                .submit(request(&command))
                .unwrap_or_else(|_| panic!("{ballot:?} takes writes"));
            messages.extend(test_replica.turn(NOW).messages);
        }
        for packet in messages {
            let hash = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default().hash_one(&packet);
            self.in_transit.insert(hash, Arc::new(packet));
        }
        for slot in (1..=test_replica.replica.chosen().0).map(Slot) {
            let batch = test_replica.replica.batch(slot).unwrap();
            let is_foreign = |command: &[u8]| command[0] != b'0' + node as u8;
            let is_first = !self.chosen.contains_key(&slot);
            self.is_inherited |=
                is_first && batch.requests.iter().any(|request| request.commands.iter().any(is_foreign));
            let (first, has_rival) = self.chosen.entry(slot).or_insert((batch.clone(), false));
            *has_rival |= first != batch;
        }
    }

    /// Drops answers that their recipient would ignore, now and for ever: it has no use for them
    /// now, and will not stand again. Without `rejections`, also drops what could only earn one.
    fn drop_useless_packets(&mut self, rejections: bool) {
        let Self { replicas, in_transit, left, .. } = self;
        in_transit.retain(|_, packet| {
            let (to, Envelope { from, message, .. }) = &**packet;
            let mut trial = TestReplica::clone(&replicas[*to]);
            match *message {
                Message::Learned { .. } => return false,
                Message::Rejected { .. } if !rejections => return false,
                Message::Prepare { ballot, .. }
                | Message::Accept { entry: LogEntry { ballot, .. }, .. }
                | Message::Decide { ballot, .. }
                    if !rejections && ballot < trial.durable_promise() =>
                {
                    return false;
                }
                _ => {}
            }
            let is_answer = matches!(
                message,
                Message::Promise { .. } | Message::Accepted { .. } | Message::Rejected { .. }
            );
            if !is_answer || left.campaigns.iter().any(|(node, _)| node == to) {
                return true;
            }
            trial.replica.handle(*from, message.clone(), NOW, &mut trial.outbox);
            trial != *replicas[*to]
        });
    }
}

fn check(bounds: Bounds) {
    let checker = bounds.checker().threads(2).spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

fn chooses_two() -> Property<Bounds> {
    Property::sometimes("two slots are chosen", |_, state: &State| state.chosen.len() >= 2)
}

fn inherits() -> Property<Bounds> {
    Property::sometimes("a leader chooses its rival's batch", |_, state: &State| state.is_inherited)
}

fn duel(campaigns: &[(usize, u8)]) -> Bounds {
    let allowance = Allowance { campaigns: campaigns.into(), ..Allowance::default() };
    Bounds {
        allowance,
        tuning: Tuning::default(),
        slow_disks: false,
        rejections: false,
        must_reach: vec![inherits(), chooses_two()],
    }
}

#[test]
fn duelling_leaders_with_a_pipeline() {
    let mut bounds = duel(&[(0, 2), (1, 1)]);
    let has_no_op =
        |_: &Bounds, state: &State| state.chosen.values().any(|(batch, _)| batch.requests.is_empty());
    bounds.must_reach.push(Property::sometimes("a gap is filled", has_no_op));
    check(bounds);
}

#[test]
fn duelling_leaders_that_hear_of_each_other() {
    check(Bounds { rejections: true, ..duel(&[(0, 1), (1, 1)]) });
}

#[test]
fn three_ballots_for_one_slot() {
    check(Bounds { must_reach: vec![inherits()], ..duel(&[(0, 1), (1, 1), (2, 0)]) });
}

#[test]
fn duelling_leaders_without_the_permission() {
    check(Bounds { tuning: Tuning { fast_path: false, ..Tuning::default() }, ..duel(&[(0, 1), (1, 1)]) });
}

#[test]
fn duelling_leaders_that_retransmit_and_announce() {
    let mut bounds = duel(&[(0, 1), (1, 1)]);
    bounds.allowance.ticks = 1;
    check(bounds);
}

#[test]
fn duelling_leaders_with_slow_disks_and_a_restart() {
    let mut bounds = Bounds { slow_disks: true, ..duel(&[(0, 1), (1, 1)]) };
    bounds.allowance.crashes = 1;
    check(bounds);
}

#[test]
fn a_leader_that_restarts_and_stands_again() {
    let mut bounds = Bounds { must_reach: vec![chooses_two()], ..duel(&[(0, 1), (0, 1)]) };
    bounds.allowance.crashes = 2;
    check(bounds);
}

#[test]
fn d10_duelling_leaders_whose_accepted_entries_rot() {
    let mut bounds = duel(&[(0, 1), (1, 1)]);
    bounds.allowance.rots = 2;
    let outlives_two = |_: &Bounds, state: &State| {
        let damaged = state.replicas.iter().filter(|it| it.replica.durable().damaged().next().is_some());
        damaged.count() == 2
            && state.left.campaigns.is_empty()
            && state.replicas[1].replica.leading().is_some()
    };
    let is_repaired = |_: &Bounds, state: &State| {
        let is_whole = |it: &Arc<TestReplica>| it.replica.durable().damaged().next().is_none();
        state.left.rots == 0 && state.is_inherited && state.replicas.iter().all(is_whole)
    };
    bounds
        .must_reach
        .push(Property::sometimes("a leader is elected though two copies are damaged", outlives_two));
    bounds.must_reach.push(Property::sometimes("the damaged entries are replaced", is_repaired));
    check(bounds);
}
