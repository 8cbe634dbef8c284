//! Who has a group's state at the moment, and what the shard knows of it meanwhile.

use loggos_core::{Slot, Stamp, StateMachine, Version};

use crate::shard::machine::State;

/// A state is with its group, or with one job at a time.
pub(crate) struct StateOwner<M> {
    state: Option<Box<State<M>>>,
    is_lent: bool,
    /// As of when the state was last here. There is none before it is first made.
    summary: Option<StateSummary>,
}

/// What the shard needs to know of a state while a job has it.
#[derive(Clone, Copy, Default)]
pub(crate) struct StateSummary {
    pub(crate) generation: u32,
    pub(crate) applied: Slot,
    pub(crate) version: Version,
    /// How often the group has been split, and the slot in which it was split off.
    pub(crate) splits: u8,
    pub(crate) born: Slot,
    pub(crate) committed: Option<Slot>,
    pub(crate) time: Stamp,
    pub(crate) alarm: Option<Stamp>,
    pub(crate) read_alarm: Option<Stamp>,
    pub(crate) size: u64,
    /// The bytes of the replies that are kept for clients that ask again.
    pub(crate) remembered: u64,
}

impl<M: StateMachine> StateOwner<M> {
    pub(crate) fn new(state: Option<Box<State<M>>>) -> Self {
        let mut owner = Self { state: None, is_lent: false, summary: None };
        if let Some(state) = state {
            owner.take_back(state);
        }
        owner
    }

    pub(crate) fn is_lent(&self) -> bool {
        self.is_lent
    }

    /// What is known of the state, unless it is yet to be made for `generation`.
    pub(crate) fn summary(&self, generation: u32) -> Option<StateSummary> {
        self.summary.filter(|summary| summary.generation == generation)
    }

    /// The state of `generation`, if it is here.
    pub(crate) fn get(&self, generation: u32) -> Option<&State<M>> {
        self.summary(generation).and(self.state.as_deref())
    }

    pub(crate) fn get_mut(&mut self, generation: u32) -> Option<&mut State<M>> {
        self.summary(generation).and(self.state.as_deref_mut())
    }

    pub(crate) fn lend(&mut self) -> Option<Box<State<M>>> {
        assert!(!std::mem::replace(&mut self.is_lent, true), "a state is with one job at a time");
        self.state.take()
    }

    /// Takes back a state that is of no use any more, and that a job is to replace.
    pub(crate) fn condemn(&mut self, state: Box<State<M>>) {
        *self = Self { state: Some(state), is_lent: false, summary: None };
    }

    pub(crate) fn take_back(&mut self, state: Box<State<M>>) {
        let machine = state.delivery().machine();
        self.summary = Some(StateSummary {
            generation: state.folder().replica.generation,
            applied: state.delivery().applied(),
            version: state.delivery().version(),
            splits: state.delivery().splits(),
            born: state.delivery().born(),
            committed: state.committed(),
            time: state.delivery().time(),
            alarm: machine.alarm(),
            read_alarm: machine.read_alarm(),
            size: machine.size(),
            remembered: state.delivery().remembered_bytes() as u64,
        });
        (self.state, self.is_lent) = (Some(state), false);
    }
}
