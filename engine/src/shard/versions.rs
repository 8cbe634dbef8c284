//! A shard's part in an upgrade: raising its groups, and keeping out the programs that cannot follow.
//!
//! None of this is needed for safety. A replica stops before any slot that it cannot run, whoever let it in.

use loggos_core::{Instant, Mismatch, Mode, StateMachine, Support, Unreadable, Version};
use loggos_net::{link::Ending, wire::Hello};

use super::{Shard, links::Refusal};
use crate::Error;

impl<M: StateMachine> Shard<M> {
    pub(super) fn support(&self) -> &Support {
        self.groups.host.support()
    }

    /// Takes an administrator's order to raise the groups that it leads. The order does not outlive their
    /// ballots, so one that came to nothing cannot take effect much later.
    pub(super) fn upgrade(&mut self, version: Version) -> Result<(), Refusal> {
        let name = &*self.setup.identity.name;
        let peers = self.peers.programs().map(|(_, name, support)| (name, support));
        // The administrator has looked too, but a node may have been restarted since.
        for (name, support) in peers.chain([(name, self.support())]) {
            support.check_reached(version).map_err(|_| format!("{name} cannot run {version}"))?;
        }
        if version.cluster > Version::FIRST.cluster {
            self.groups.touch_all(|replica| replica.propose_under(version));
        }
        Ok(())
    }

    /// The highest version that it knows the cluster to have reached.
    pub(super) fn highest_version(&self) -> Version {
        self.groups().iter().map(|group| group.figures().version).fold(self.groups.reached, Version::join)
    }

    /// Once one of its groups has been raised, has the others follow, and ends the links of nodes that
    /// cannot.
    pub(super) fn follow_upgrade(&mut self, now: Instant) {
        let reached = self.highest_version();
        if std::mem::replace(&mut self.groups.reached, reached) == reached {
            return;
        }
        if self.setup.shard == 0 {
            tracing::info!("the cluster is at {reached}");
        }
        self.groups.touch_all(|_| {});
        let outdated = self.peers.programs().filter_map(|(link, name, support)| {
            Some((link, format!("{name} {}", support.check_reached(reached).err()?)))
        });
        for (link, reason) in Vec::from_iter(outdated) {
            self.close(link, Ending::Refused(reason), now);
        }
    }

    /// Refuses a peer that cannot work at the same version as this node. If this node is the one that its
    /// cluster has left behind, it stops.
    pub(super) fn check_versions(&mut self, hello: &Hello) -> Result<(), Refusal> {
        let (identity, theirs) = (&self.setup.identity, &hello.support);
        let (own_cluster, its_cluster) = (identity.stage.founded(), hello.stage.founded());
        if own_cluster.zip(its_cluster).is_some_and(|(own, its)| own != its) {
            // Its versions are another cluster's. The link serves at most to tell one of the two of a
            // recovery.
            return Ok(());
        }
        let is_founding = identity.stage.is_founding() && hello.stage.is_founding();
        let version = match self.support().check_reached(hello.reached) {
            Ok(()) if is_founding => self.support().newest_with([theirs]),
            Ok(()) => self.groups.reached.join(hello.reached),
            Err(mismatch) => {
                let refusal = format!("{} {mismatch}", identity.name);
                self.expel_as_incompatible(&mismatch);
                return Err(refusal);
            }
        };
        // Cluster version 1 records no layout, so the two programs are compared with each other.
        let version = version.join(Version { layout: self.support().layout(version.machine), ..version });
        let check = if is_founding { Support::check } else { Support::check_reached };
        [(&hello.name, theirs), (&identity.name, self.support())].into_iter().try_for_each(
            |(name, support)| check(support, version).map_err(|mismatch| format!("{name} {mismatch}")),
        )
    }

    pub(super) fn expel_as_incompatible(&mut self, mismatch: &Mismatch) {
        self.expel(Error::Incompatible(format!("{} {mismatch}", self.setup.identity.name)));
    }

    /// Takes a slot that a group cannot apply, which stops the node.
    ///
    /// In winter that would lose all that the node holds, and the same slot may stop a majority. So only the
    /// group's state machine stops. The replica goes on voting, so that nodes can be restarted one at a time.
    pub(super) fn handle_unreadable(&mut self, unreadable: Unreadable) -> Result<(), loggos_storage::Error> {
        if self.setup.identity.terms.mode != Mode::Winter {
            return Err(unreadable.into());
        }
        tracing::error!("{unreadable}");
        self.detector.set_draining(true);
        let group = self.groups.touch(&self.setup, unreadable.group).expect("it is this shard's");
        group.halted = Some(Box::new(unreadable));
        Ok(())
    }

    /// Why one of its state machines has stopped, if one has.
    pub(super) fn halt_reason(&self) -> Option<String> {
        self.groups().iter().find_map(|group| Some(group.halted.as_ref()?.to_string()))
    }
}
