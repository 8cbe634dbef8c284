//! Who has a group's state at the moment, and what the shard knows of it meanwhile.

use loggos_core::{Slot, Stamp, StateMachine, Version};

use super::state::State;

/// A state is with its group, or with one job at a time.
pub(super) struct Custody<M> {
    state: Option<Box<State<M>>>,
    is_lent: bool,
    /// As of when the state was last here. There is none before it is first made.
    figures: Option<Figures>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Figures {
    pub(super) generation: u32,
    pub(super) applied: Slot,
    pub(super) version: Version,
    pub(super) committed: Option<Slot>,
    pub(super) alarm: Option<Stamp>,
    pub(super) size: u64,
}

impl<M: StateMachine> Custody<M> {
    pub(super) fn new(state: Option<Box<State<M>>>) -> Self {
        let mut custody = Self { state: None, is_lent: false, figures: None };
        state.into_iter().for_each(|state| custody.take_back(state));
        custody
    }

    pub(super) fn is_lent(&self) -> bool {
        self.is_lent
    }

    /// What is known of the state, unless it is yet to be made for `generation`.
    pub(super) fn figures(&self, generation: u32) -> Option<Figures> {
        self.figures.filter(|figures| figures.generation == generation)
    }

    /// The state of `generation`, if it is here.
    pub(super) fn get(&self, generation: u32) -> Option<&State<M>> {
        self.figures(generation).and(self.state.as_deref())
    }

    pub(super) fn get_mut(&mut self, generation: u32) -> Option<&mut State<M>> {
        self.figures(generation).and(self.state.as_deref_mut())
    }

    pub(super) fn lend(&mut self) -> Option<Box<State<M>>> {
        assert!(!std::mem::replace(&mut self.is_lent, true), "a state is with one job at a time");
        self.state.take()
    }

    pub(super) fn take_back(&mut self, state: Box<State<M>>) {
        let machine = state.delivery.machine();
        self.figures = Some(Figures {
            generation: state.folder.replica.generation,
            applied: state.delivery.applied(),
            version: state.delivery.version(),
            committed: state.committed(),
            alarm: machine.alarm(),
            size: machine.size(),
        });
        (self.state, self.is_lent) = (Some(state), false);
    }
}
