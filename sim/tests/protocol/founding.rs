//! An exhaustive check of founding, for three nodes.
//!
//! Anything that a node has said may reach another at any later time, again and again. The one
//! limit is that of links: a node hears no more from an incarnation once it has heard its successor,
//! or has itself restarted since that incarnation died.

use loggos_core::{Incarnation, NodeId, Support};
use loggos_paxos::{
    Member,
    founding::{Founding, Stage},
};
use stateright::{Checker, Model, Property};

const NODES: usize = 3;

struct Bounds {
    restarts: u8,
    wipes: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    me: Member,
    /// Each stage that this incarnation has reached.
    stages: Vec<Stage>,
    founding: Founding,
    /// The oldest incarnation of each node that this one can still hear.
    audible: [u64; NODES],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    nodes: Vec<Node>,
    dead: Vec<(Member, Vec<Stage>)>,
    restarts: u8,
    wipes: u8,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Hear(usize, Member, Stage),
    Restart(usize),
    Wipe(usize),
}

impl Node {
    fn blank(node: usize, incarnation: u64, audible: [u64; NODES]) -> Self {
        let me = Member { node: NodeId(node as u32), incarnation: Incarnation(incarnation) };
        Self { me, stages: vec![Stage::Blank], founding: Founding::new(me, NODES, Support::first()), audible }
    }

    fn stage(&self) -> &Stage {
        self.stages.last().unwrap()
    }

    fn hear(&mut self, from: Member, stage: Stage) {
        self.audible[from.node.0 as usize] = from.incarnation.0;
        self.founding.hear(from, stage, Support::first());
        while let Some(next) = self.founding.advance(self.stage()) {
            self.stages.push(next);
        }
        if self.stage().founded().is_some() {
            // What it heard no longer matters, and would only tell equal states apart.
            (self.founding, self.audible) = (Founding::new(self.me, NODES, Support::first()), [0; NODES]);
        }
    }
}

impl State {
    fn incarnations(&self) -> [u64; NODES] {
        std::array::from_fn(|node| self.nodes[node].me.incarnation.0)
    }

    /// The nodes after a few rounds in which all hear each other's present stage.
    fn calmed(&self) -> Vec<Node> {
        let mut nodes = self.nodes.clone();
        for _ in 0..4 {
            for (to, from) in (0..NODES)
                .flat_map(|to| (0..NODES).map(move |from| (to, from)))
                .filter(|(to, from)| to != from)
            {
                let (member, stage) = (nodes[from].me, nodes[from].stage().clone());
                nodes[to].hear(member, stage);
            }
        }
        nodes
    }
}

impl Model for Bounds {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let nodes = (0..NODES).map(|node| Node::blank(node, 0, [0; NODES])).collect();
        vec![State { nodes, dead: Vec::new(), restarts: self.restarts, wipes: self.wipes }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let living = state.nodes.iter().map(|node| (node.me, &node.stages));
        let speakers =
            Vec::from_iter(living.chain(state.dead.iter().map(|(member, stages)| (*member, stages))));
        for (index, node) in state.nodes.iter().enumerate() {
            actions.extend((state.restarts > 0).then_some(Action::Restart(index)));
            actions.extend((state.wipes > 0 && index == 0).then_some(Action::Wipe(index)));
            for &(from, stages) in speakers.iter().filter(|_| node.stage().founded().is_none()) {
                if from.node != node.me.node && from.incarnation.0 >= node.audible[from.node.0 as usize] {
                    actions.extend(stages.iter().map(|stage| Action::Hear(index, from, stage.clone())));
                }
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let (mut state, present) = (state.clone(), state.incarnations());
        match action {
            Action::Hear(to, from, stage) => state.nodes[to].hear(from, stage),
            Action::Restart(index) => {
                let node = &mut state.nodes[index];
                (node.founding, node.audible) = (Founding::new(node.me, NODES, Support::first()), present);
                state.restarts -= 1;
            }
            Action::Wipe(index) => {
                let old = std::mem::replace(
                    &mut state.nodes[index],
                    Node::blank(index, present[index] + 1, present),
                );
                state.dead.push((old.me, old.stages));
                state.wipes -= 1;
            }
        }
        Some(state)
    }

    /// Two nodes that hear different incarnations of a third raise the round in turn, until they do not.
    fn within_boundary(&self, state: &State) -> bool {
        state.nodes.iter().all(|node| !matches!(node.stage(), Stage::Agreed(3.., _)))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("the living belong to one cluster", |_, state| {
                let charters = Vec::from_iter(state.nodes.iter().filter_map(|node| node.stage().founded()));
                charters.windows(2).all(|pair| pair[0] == pair[1])
            }),
            Property::<Self>::always("a cluster is founded once all can talk", |_, state| {
                state.calmed().iter().all(|node| node.stage().founded().is_some())
            }),
        ];
        if self.wipes > 0 {
            properties.push(Property::<Self>::sometimes("a second round is needed", |_, state| {
                state.nodes.iter().any(|node| matches!(node.stage(), Stage::Agreed(1.., _)))
            }));
            properties.push(Property::<Self>::sometimes("a wiped node joins without a vote", |_, state| {
                state.nodes.iter().any(|node| {
                    node.stage().founded().is_some()
                        && !node.stages.iter().any(|stage| matches!(stage, Stage::Agreed(..)))
                })
            }));
        }
        properties
    }
}

#[test]
fn founding_with_restarts_and_a_wipe() {
    for bounds in [Bounds { restarts: 2, wipes: 0 }, Bounds { restarts: 0, wipes: 1 }] {
        let checker = bounds.checker().threads(2).spawn_dfs().join();
        println!("{} states", checker.unique_state_count());
        checker.assert_properties();
    }
}
