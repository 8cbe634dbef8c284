//! An exhaustive check of summer at small bounds: real replicas, with every order of their accesses to
//! the disks. A process that makes no further access has crashed, or is paused for good.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use loggos_core::{Bundle, ClientId, Incarnation, Instant, NodeId, Slot, Stamp};
use loggos_paxos::*;
use stateright::{Checker, Model, Property};

use crate::mock_disk::{DiskSession, GROUP, MockDisk, disk};

const NOW: Instant = Instant(0);

#[derive(Default)]
struct Bounds {
    /// From the lowest ballot up: the disks that each process reaches, and how many writes it is given.
    processes: Vec<(&'static [usize], u8)>,
    /// Whether the first makes a read, at any time.
    reads: bool,
    /// Whether the first begins by swapping disk 2 for disk 3.
    swaps: bool,
    is_slow_path: bool,
    /// Visits that fail, after any of their accesses. Then all that is unanswered is sent again.
    failures: u8,
    /// What some run must show, or the bounds are too small to mean anything.
    must_reach: Vec<Property<Self>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Process {
    replica: Replica,
    outbox: Outbox,
    sessions: BTreeMap<usize, DiskSession>,
    writes_left: u8,
    is_to_swap: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    mock_disks: [Arc<MockDisk>; 4],
    processes: Vec<Arc<Process>>,
    failures_left: u8,
    may_read: bool,
    /// The read that waits, and the last slot that anyone had chosen when it began.
    read: Option<(ReadTicket, Slot)>,
    /// Once it is answered: whether it missed anything.
    was_stale: Option<bool>,
    /// Each batch that anyone has ever chosen, who was first to, and whether it had a rival.
    chosen: BTreeMap<Slot, (Batch, usize, bool)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Access(usize, usize),
    Fail(usize, usize),
    Read,
}

impl Model for Bounds {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (window, tuning) =
            (if self.swaps { 1 } else { 2 }, Tuning { fast_path: !self.is_slow_path, ..Tuning::default() });
        let (origin, limits) = (
            VoterConfig::new(0, Membership::new((0..3).map(disk)), window),
            Arc::new(ProtocolLimits { resend: Duration::ZERO, ..ProtocolLimits::default() }),
        );
        let mut state = State { failures_left: self.failures, may_read: self.reads, ..State::default() };
        for (index, &(disks, writes_left)) in self.processes.iter().enumerate() {
            let owner = Member { node: NodeId(index as u32), incarnation: Incarnation(1) };
            let (term, context) = (
                Term { round: 1, owner },
                ReplicaContext::new(GROUP, owner, &origin, tuning, limits.clone()),
            );
            let (mut replica, mut outbox) =
                (Replica::new(context, DurableState::new(origin.clone()), NOW), Outbox::without_log());
            replica.bid(term, NOW, &mut outbox);
            let sessions = disks.iter().map(|&disk| (disk, DiskSession::new(disk, term))).collect();
            let is_to_swap = self.swaps && index == 0;
            state.processes.push(Arc::new(Process { replica, outbox, sessions, writes_left, is_to_swap }));
            state.turn(index);
        }
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend(
            (state.may_read && state.processes[0].replica.leading().is_some()).then_some(Action::Read),
        );
        for (index, process) in state.processes.iter().enumerate() {
            for (&disk, _) in process.sessions.iter().filter(|(_, session)| session.is_visiting()) {
                actions.push(Action::Access(index, disk));
                actions.extend((state.failures_left > 0).then_some(Action::Fail(index, disk)));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = state.clone();
        let index = if let Action::Access(index, _) | Action::Fail(index, _) = action { index } else { 0 };
        let Process { replica, outbox, sessions, .. } = Arc::make_mut(&mut state.processes[index]);
        match action {
            Action::Access(_, number) => {
                let session = sessions.get_mut(&number)?;
                let answers = session.access(Arc::make_mut(&mut state.mock_disks[number]));
                let from = replica.chosen().next();
                let learned = Message::Chosen { from, batches: session.acceptor.mirror().learn(GROUP, from) };
                [learned]
                    .into_iter()
                    .chain(answers)
                    .for_each(|message| replica.handle(disk(number), message, NOW, outbox));
                sessions.values_mut().for_each(|session| session.acceptor.forget(GROUP, replica.chosen()));
            }
            Action::Fail(_, number) => {
                state.failures_left -= 1;
                sessions.get_mut(&number)?.fail();
                replica.tick_on_disks(NOW, outbox);
            }
            Action::Read => {
                let latest = state.chosen.keys().next_back().copied().unwrap_or_default();
                (state.may_read, state.read) = (false, Some((replica.begin_read(NOW).ok()?, latest)));
            }
        }
        state.turn(index);
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("agreement", |_, state| {
                state.chosen.values().all(|(.., has_rival)| !has_rival)
            }),
            Property::<Self>::always("no stale read", |_, state| state.was_stale != Some(true)),
        ];
        properties.extend(self.must_reach.iter().cloned());
        properties
    }
}

impl State {
    /// Ends a process's turn. A leader is given its writes as soon as it will take them.
    fn turn(&mut self, index: usize) {
        let Process { replica, outbox, sessions, writes_left, is_to_swap } =
            Arc::make_mut(&mut self.processes[index]);
        if replica.leading().is_some() && std::mem::take(is_to_swap) {
            replica.propose_voters(Membership::new([0, 1, 3].map(disk))).unwrap();
        }
        while replica.leading().is_some() && *writes_left > 0 {
            *writes_left -= 1;
            let (client, sequence, commands) =
                (ClientId(index as u128), u64::from(*writes_left), Bundle::from_iter([""]));
            replica
                .submit(Request {
                    client,
                    sequence,
                    acknowledged: 0,
                    after: Slot(0),
                    version: 1,
                    commands,
                    splits: 0,
                })
                .unwrap();
            replica.advance(NOW, Stamp(0), outbox);
        }
        // Time stands still, so a round of confirmation that is under way would be overdue at every turn.
        if self.read.is_none() || sessions.values().all(|session| !session.is_visiting()) {
            replica.advance(NOW, Stamp(0), outbox);
        }
        while let Some(Outgoing { to, envelope }) = outbox.poll_message() {
            let is_meant = |session: &&mut DiskSession| {
                to == Recipient::All || to == Recipient::Node(session.acceptor.disk().node)
            };
            for session in sessions.values_mut().filter(is_meant) {
                session.acceptor.handle(GROUP, &envelope.message);
            }
        }
        sessions.values_mut().for_each(|session| _ = session.plan());
        for slot in (1..=replica.chosen().0).map(Slot) {
            let batch = replica.batch(slot).unwrap();
            let (first, _, has_rival) = self.chosen.entry(slot).or_insert((batch.clone(), index, false));
            *has_rival |= first != batch;
        }
        if let Some((_, latest)) =
            self.read.take_if(|(ticket, _)| index == 0 && replica.may_read(*ticket, replica.chosen()))
        {
            self.was_stale = Some(replica.chosen() < latest);
        }
    }
}

fn check(mut bounds: Bounds) {
    bounds.must_reach.push(Property::sometimes("a leader chooses its rival's batch", |_, state: &State| {
        let is_foreign = |(batch, chooser, _): &(Batch, usize, bool)| {
            batch.requests.iter().any(|request| request.client != ClientId(*chooser as u128))
        };
        state.chosen.values().any(is_foreign)
    }));
    let checker = bounds.checker().threads(2).spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn duelling_leaders_with_a_pipeline() {
    let three = Property::sometimes("three slots are chosen", |_, state: &State| state.chosen.len() == 3);
    check(Bounds {
        processes: vec![(&[0, 1, 2], 2), (&[0, 1, 2], 1)],
        must_reach: vec![three],
        ..Bounds::default()
    });
}

#[test]
fn three_ballots_for_one_slot() {
    check(Bounds { processes: vec![(&[0, 1], 1), (&[1, 2], 1), (&[0, 2], 0)], ..Bounds::default() });
}

#[test]
fn duelling_leaders_without_the_permission() {
    check(Bounds { processes: vec![(&[0, 1, 2], 1), (&[1, 2], 1)], is_slow_path: true, ..Bounds::default() });
}

#[test]
fn duelling_leaders_whose_visits_fail() {
    check(Bounds { processes: vec![(&[0, 1, 2], 1), (&[1, 2], 1)], failures: 1, ..Bounds::default() });
}

#[test]
fn a_read_by_a_leader_that_is_being_replaced() {
    let answered = Property::sometimes("it is answered", |_, state: &State| state.was_stale.is_some());
    check(Bounds {
        processes: vec![(&[0, 1, 2], 1), (&[1, 2], 1)],
        reads: true,
        must_reach: vec![answered],
        ..Bounds::default()
    });
}

#[test]
fn a_rival_on_the_old_disks_while_one_is_swapped() {
    let goes_on = Property::sometimes("a slot is chosen by the new disks", |_, state: &State| {
        state.chosen.get(&Slot(1)).is_some_and(|(batch, ..)| batch.change.is_some()) && state.chosen.len() > 1
    });
    check(Bounds {
        processes: vec![(&[0, 2, 3], 2), (&[1, 2, 3], 1)],
        swaps: true,
        must_reach: vec![goes_on],
        ..Bounds::default()
    });
}
