//! Starting a node, as the real one starts.

use std::{collections::BTreeMap, path::Path};

use loggos::shard::{self, Host, Quota, Setup, Starter};
use loggos_core::{Incarnation, Mode};
use loggos_net::Cluster;
use loggos_paxos::founding::{Stage, Terms};
use loggos_storage::{Disk, Error, Identity};

use super::{World, disk::SimDisk, nodes::SimShard};
use crate::{
    Build, Fired, Machines,
    check::{Promise, Verdict},
};

impl World {
    /// Starts a node, unless it is running.
    pub fn start(&mut self, node: usize) -> Verdict {
        if self.is_up(node) {
            return Ok(());
        }
        self.trace(|| format!("n{} starts", node + 1));
        self.nodes[node].last_words = None;
        let build = self.plan.builds[node];
        self.nodes[node].build = build;
        let may_be_refused = build == Build::Faulty || !build.runs(self.version());
        let files = may_be_refused.then(|| self.finished_files(node));
        let opened = self.open(node);
        self.observe_applied()?;
        let disk = &mut self.nodes[node].disk;
        let had_draft = std::mem::take(&mut disk.has_set_aside_with_draft);
        let has_blown = disk.fuse.take() == Some(0);
        let shards = match opened {
            Ok(shards) => shards,
            Err(error @ (Error::Unreadable(_) | Error::Incompatible(_))) => {
                // Damage is set aside whatever the program.
                let is_untouched =
                    disk.rotted.is_some() || files.is_none_or(|files| files == self.finished_files(node));
                Promise::Versions.require(is_untouched, || {
                    format!("n{} changed its files, and then: {error}", node + 1)
                })?;
                return self.shut_out(node, error.to_string(), Fired::StartRefused);
            }
            // No disk that has a label answered.
            Err(error) if self.plan.mode == Mode::Summer => {
                self.nodes[node].last_words = Some(error.to_string());
                return Ok(());
            }
            Err(Error::Io { .. }) if has_blown || disk.is_full => {
                self.tally.count_if(has_blown, Fired::RecoveryCut);
                disk.cut_power();
                return Ok(());
            }
            Err(error @ (Error::Damaged { .. } | Error::Foreign { .. })) if disk.rotted.is_some() => {
                self.tally.count(Fired::RotRefused);
                self.trace(|| format!("n{} refuses: {error}", node + 1));
                self.nodes[node].last_words = Some(error.to_string());
                return Ok(());
            }
            Err(error) => return Err(Promise::Recovery.broken(format!("n{}: {error}", node + 1))),
        };
        let (Identity { incarnation, loss, .. }, started) =
            (shards[0].shard.identity().clone(), &mut self.nodes[node]);
        let is_set_aside = loss.is_some() && incarnation != started.incarnation;
        Promise::Recovery
            .require(!is_set_aside || started.disk.rotted.is_some(), || format!("n{}: {loss:?}", node + 1))?;
        self.tally.count_if(is_set_aside, Fired::SetAside);
        self.tally.count_if(had_draft, Fired::DraftSetAside);
        // If rot went unnoticed, it must have been harmless. The checkers will see to that.
        self.operator.lost.remove(&incarnation);
        (started.shards, started.incarnation, started.life) = (shards, incarnation, started.life + 1);
        (started.disk.rotted, started.is_sealed) = (None, false);
        self.observe_recovery(node);
        self.observe_identity(node)?;
        self.wake_node(node);
        Ok(())
    }

    /// Has a node's later starts be with `--join`. Those that are not founders always are.
    pub fn set_joining(&mut self, node: usize) {
        self.nodes[node].joins = true;
    }

    /// A node's files, but for the drafts that any start removes.
    fn finished_files(&self, node: usize) -> BTreeMap<String, Vec<u8>> {
        let mut files = self.nodes[node].disk.cache.files.clone();
        files.retain(|name, _| !name.ends_with(".tmp"));
        files
    }

    fn open(&mut self, node: usize) -> Result<Vec<SimShard>, Error> {
        let (plan, build) = (&self.plan, self.nodes[node].build);
        let support = build.support();
        let told = self
            .cluster
            .nodes()
            .iter()
            .enumerate()
            .filter(|&(other, _)| other < plan.founders || other == node);
        let cluster: Cluster = Vec::from_iter(told.map(|(_, address)| address.to_string()))
            .join(",")
            .parse()
            .expect("it is part of a list");
        let names = Vec::from_iter(cluster.nodes().iter().map(|node| node.name.clone()));
        let fresh = Identity {
            format: support.cluster,
            name: self.cluster.nodes()[node].name.clone(),
            incarnation: Incarnation(self.rng.u64(..)),
            shards: plan.shards[node],
            terms: Terms { names, mode: plan.mode, groups: plan.groups, replicas: plan.replicas },
            stage: if self.nodes[node].joins || node >= plan.founders {
                Stage::Joining
            } else {
                Stage::Blank
            },
            map: None,
            loss: None,
        };
        let fresh = if plan.mode == Mode::Summer { self.open_disks(node, fresh)? } else { fresh };
        let (plan, limits) = (&self.plan, &self.limits);
        let (shards, run, bench) = (plan.shards[node], self.rng.u64(..), self.bench.clone());
        let (quota, host) = (
            Quota::new(plan.quota, shards),
            match plan.machines {
                Machines::Durable => Host::durable(move |_, folder| Ok(bench.open(build, folder)), support),
                machines => {
                    Host::new(move |_| bench.open(build, Path::new("")), machines == Machines::Slow, support)
                }
            },
        );
        let now = self.nodes[node].clock.read(self.now);
        let mut start = |disk: Option<&mut SimDisk>, identity: Identity| {
            let (has_disk, old_shards, old_format) = (disk.is_some(), identity.shards, identity.format);
            let setup = Setup {
                identity,
                shard: 0,
                run,
                cluster: cluster.clone(),
                tuning: plan.tuning,
                limits: limits.clone(),
                quota: quota.clone(),
                disks: self.shared.volumes(node),
            };
            let opened = shard::start(&mut InTurn(disk), setup, shards, &host, || now)?;
            self.tally.count_if(has_disk && old_shards != shards, Fired::Reshard);
            self.tally.count_if(has_disk && opened[0].identity().format != old_format, Fired::Converted);
            Ok(opened.into_iter().map(SimShard::new).collect())
        };
        match plan.mode {
            Mode::Winter | Mode::Summer => start(None, fresh),
            _ => shard::start_or_set_aside(&mut self.nodes[node].disk, fresh, |disk, found| {
                Ok(start(Some(disk), found))
            }),
        }
    }
}

/// Reads and opens the shards one after another.
struct InTurn<'a>(Option<&'a mut SimDisk>);

impl Starter for InTurn<'_> {
    type Error = Error;

    fn disk(&mut self) -> Option<&mut dyn Disk> {
        self.0.as_deref_mut().map(|disk| disk as &mut dyn Disk)
    }

    fn for_each_shard<T: Send, U: Send>(
        &mut self,
        inputs: Vec<T>,
        work: impl Fn(T, Option<&mut dyn Disk>) -> Result<U, Error> + Sync,
    ) -> Result<Vec<U>, Error> {
        inputs.into_iter().map(|input| work(input, self.disk())).collect()
    }
}
