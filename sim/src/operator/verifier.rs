//! Verifying the replicas, with the code that `loggos verify` uses.

use std::time::Duration;

use loggos_client::{admin::Verification, internal};

use super::requests;
use crate::{
    Fired,
    check::{Promise, Verdict},
    env::{Env, Event},
    node::Nodes,
    observer::Observer,
};

/// One verification of all groups.
#[derive(Debug)]
pub(crate) struct Verifier {
    verification: Verification,
    began: Duration,
}

impl Verifier {
    /// The pause between its steps.
    pub(crate) const POLL: Duration = Duration::from_millis(50);
    /// Under faults, a verification is given up for a new one after so long.
    const PATIENCE: Duration = Duration::from_secs(2);

    pub(crate) fn new(env: &mut Env) -> Self {
        Self { verification: internal::numbered_verification(env.rng().u64(..)), began: env.now() }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.verification.is_done()
    }

    /// Takes one step, and checks that no replicas have been found to differ.
    pub(crate) fn step(&mut self, nodes: &Nodes, observer: &mut Observer, env: &mut Env) -> Verdict {
        let Some(status) = nodes.status(env.now()) else { return Ok(()) };
        requests::send(
            &internal::advance_verification(&mut self.verification, &status),
            nodes,
            observer,
            env,
        );
        env.count_if(self.is_done(), Fired::Verified);
        self.verification.comparisons().try_for_each(|comparison| {
            Promise::EqualReplicas.require(comparison.is_unanimous(), || format!("{comparison:?}"))
        })
    }

    /// The same in the background: it schedules its next step, and begins again once it is done or given up.
    pub(crate) fn step_and_repeat(
        &mut self,
        nodes: &Nodes,
        observer: &mut Observer,
        env: &mut Env,
    ) -> Verdict {
        self.step(nodes, observer, env)?;
        let is_over = self.is_done() || env.now() >= self.began + Self::PATIENCE;
        if is_over {
            *self = Self::new(env);
        }
        env.schedule(env.now() + if is_over { Self::POLL * 10 } else { Self::POLL }, Event::Verify);
        Ok(())
    }
}
