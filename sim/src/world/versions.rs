//! What the world knows of versions, whatever the nodes say.

use loggos_core::{Routing, Version};

use super::World;
use crate::{
    Build, Fired,
    check::{Promise, Verdict},
};

impl World {
    /// The highest version that any group's log has reached.
    pub fn version(&self) -> Version {
        self.observer.versions.reached()
    }

    /// The highest that any may reach without a further order.
    pub(crate) fn ordered_version(&self) -> Version {
        self.observer.versions.allowed()
    }

    /// Whether an upgrade is sought, or has been ordered and has yet to reach some group.
    pub(crate) fn is_being_upgraded(&self) -> bool {
        let versions = &self.observer.versions;
        self.seeks_upgrade()
            || Routing::new(self.plan.groups).all().any(|group| versions.of(group) != versions.allowed())
    }

    /// Takes note of what all nodes run, as an upgrade is ordered.
    pub(super) fn observe_upgrade_order(&mut self) {
        let mapped = (0..self.nodes.len()).filter(|&node| self.number(node).is_some());
        let builds = mapped.map(|node| self.is_up(node).then_some(self.nodes[node].build));
        if let Some(oldest) = builds.min().flatten() {
            self.observer.versions.note_order(oldest.support().newest());
        }
    }

    /// Ends a node that says that it cannot run what the cluster holds, which must be true.
    pub(super) fn shut_out(&mut self, node: usize, reason: String, fired: Fired) -> Verdict {
        self.trace(|| format!("n{} is shut out: {reason}", node + 1));
        self.tally.count(fired);
        self.end_process(node);
        let (build, version) = (self.nodes[node].build, self.version());
        let detail = format!("n{} runs {build:?} in a cluster at {version}, and yet: {reason}", node + 1);
        self.nodes[node].last_words = Some(reason);
        Promise::Versions.require(build == Build::Faulty || !build.runs(version), || detail)
    }
}
