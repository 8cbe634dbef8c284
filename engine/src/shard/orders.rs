//! What an operator asks of a shard: a new map, a recovery, an upgrade, an audit, to lead nothing, or to
//! stop.

use std::sync::Arc;

use loggos_core::{Bundle, ClientId, GroupId, Instant, StateMachine};
use loggos_net::wire::AdminRequest;
use loggos_paxos::{Replica, Request, map::Map};

use super::{Group, Journal, Shard};
use crate::Error;

impl<M: StateMachine> Shard<M> {
    /// Takes an administrator's order. It may come to nothing, and does no harm if it is repeated.
    pub fn handle_admin_request(&mut self, order: AdminRequest, now: Instant) -> Result<(), String> {
        match order {
            AdminRequest::Audit(audits) => {
                for audit in audits {
                    self.groups
                        .touch(&self.setup, audit.group)
                        .into_iter()
                        .for_each(|it| it.auditor.begin(audit));
                }
            }
            AdminRequest::Upgrade(version) => self.upgrade(version)?,
            _ if self.summer.is_some() => return Err("a summer cluster's nodes cannot be changed".into()),
            AdminRequest::Drain(is_draining) => {
                self.detector.set_draining(is_draining || self.stop_by.is_some())
            }
            AdminRequest::Amend(map) => self.propose_map(&self.with_first_version(map))?,
            AdminRequest::Recover(map) => {
                if !map.epoch.is_recovery() || !self.setup.me().is_some_and(|me| map.is_founder(me)) {
                    return Err("this node is not one of the survivors that the recovery lists".into());
                }
                self.handle_map(Arc::new(self.with_first_version(map)), now)?;
            }
        }
        Ok(())
    }

    /// No order can change a map's first version, and an administrator of release 1 does not know it.
    fn with_first_version(&self, mut map: Map) -> Map {
        map.first_version = self.setup.map().map_or(map.first_version, |known| known.first_version);
        map
    }

    /// Proposes a map, if this shard leads the map's group and has nothing else under way there.
    fn propose_map(&mut self, map: &Map) -> Result<(), String> {
        map.check()?;
        let is_next = self.setup.map().is_some_and(|known| {
            (known.cluster, known.lineage, known.epoch.next(), known.groups())
                == (map.cluster, map.lineage, map.epoch, map.groups())
        });
        let version = self.groups.reached.machine;
        let group = self
            .groups
            .touch(&self.setup, GroupId::MAP)
            .filter(|group| is_next && group.replica.is_at_rest());
        if let Some(replica) = group.map(|group| &mut group.replica) {
            let sequence = u64::from(map.epoch.generation) << 32 | u64::from(map.epoch.number);
            let (after, commands) = (replica.chosen(), Bundle::from_iter([map.encode()]));
            let _ = replica.submit(Request {
                client: ClientId(0),
                sequence,
                acknowledged: sequence,
                after,
                version,
                commands,
            });
        }
        Ok(())
    }

    /// Hands its groups over, closes all links and seals the log. Take turns until
    /// [`is_stopped`](Self::is_stopped).
    pub fn stop(&mut self, now: Instant) {
        if self.stop_by.is_none() {
            (self.stop_by, self.next_tick) = (Some(now + self.setup.limits.drain), now);
        }
    }

    /// Whether a stop is complete.
    pub fn is_stopped(&self) -> bool {
        self.is_stopping && self.journal.as_ref().is_none_or(Journal::is_settled)
    }

    /// Why it stopped, if nobody asked it to.
    pub fn take_expulsion(&mut self) -> Option<Error> {
        self.expulsion.take()
    }

    /// It goes on voting until each group that could have another leader has one.
    pub(super) fn advance_stop(&mut self, now: Instant) {
        let Some(deadline) = self.stop_by else { return };
        let waits = |replica: &Replica| {
            (replica.leading().is_some() || replica.leader_hint(now).is_none())
                && self.detector.successor(replica.context()).is_some()
        };
        let mut voting = self.groups().iter().map(Group::replica).filter(|replica| replica.is_voter());
        let is_relieved = !voting.any(waits) && self.has_left_disks(now);
        if self.detector.is_draining() && (now >= deadline || is_relieved) {
            self.halt();
        }
        self.detector.set_draining(true);
    }

    pub(super) fn expel(&mut self, reason: Error) {
        self.expulsion = Some(reason);
        self.halt();
    }

    fn halt(&mut self) {
        self.is_stopping = true;
        self.close_all(super::links::STOPPING);
    }
}
