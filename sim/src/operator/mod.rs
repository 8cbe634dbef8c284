//! An operator, who pursues one goal at a time with the code that the command line uses.

mod requests;
mod verifier;

use std::time::Duration;

use loggos_client::{
    admin::{Goal, Step},
    internal,
};
pub(crate) use verifier::Verifier;

use crate::{
    Fired,
    env::{Env, Event},
    node::Nodes,
    observer::Observer,
};

const POLL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Operator {
    goal: Option<Goal>,
    /// How the last goal ended.
    outcome: Option<Result<Step, String>>,
    is_scheduled: bool,
}

impl Operator {
    pub(crate) fn set_goal(&mut self, goal: Option<Goal>, env: &mut Env) {
        env.trace(|| format!("the operator wants {goal:?}"));
        (self.goal, self.outcome) = (goal, None);
        if !std::mem::replace(&mut self.is_scheduled, true) {
            env.schedule(env.now(), Event::Operate);
        }
    }

    pub(crate) fn seeks_upgrade(&self) -> bool {
        matches!(self.goal, Some(Goal::Upgrade))
    }

    /// Whether it is at work on anything.
    pub(crate) fn has_goal(&self) -> bool {
        self.goal.is_some() && self.outcome.is_none()
    }

    pub(crate) fn has_outcome(&self) -> bool {
        self.outcome.is_some()
    }

    pub(crate) fn take_outcome(&mut self) -> Option<Result<Step, String>> {
        self.outcome.take()
    }

    /// Reads the status, and takes the next step towards the goal.
    pub(crate) fn step(&mut self, nodes: &Nodes, observer: &mut Observer, env: &mut Env) {
        if self.goal.as_ref().is_some_and(|goal| internal::greeting(goal).wants_spread) {
            requests::ask_to_spread(nodes, env);
        }
        let survey = |goal| nodes.survey(internal::greeting(goal), env.now());
        let step = self.goal.as_ref().and_then(|goal| Some(internal::next_step(goal, &survey(goal)?)));
        match step {
            Some(ended @ (Ok(Step::Done | Step::NotStarted) | Err(_))) => {
                env.trace(|| format!("the operator's goal ends: {ended:?}"));
                env.count_if(ended.is_err(), Fired::GoalRefused);
                (self.goal, self.outcome) = (None, Some(ended));
            }
            Some(Ok(step)) => requests::send(internal::requests_of(&step), nodes, observer, env),
            None => {}
        }
        self.is_scheduled = self.goal.is_some();
        if self.is_scheduled {
            env.schedule(env.now() + POLL, Event::Operate);
        }
    }
}
