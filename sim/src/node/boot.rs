//! Opening a node's shards, as the real one does when it starts.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use loggos::{
    block_on,
    shard::{self, Host, Quota, Setup, Shard, Starter},
};
use loggos_core::{Incarnation, Instant, Mode};
use loggos_net::Cluster;
use loggos_paxos::{
    founding::{ClusterSettings, Stage},
    map::Map,
};
use loggos_storage::{
    Disk, Error, Identity,
    shared::{self, Superblock, Volume},
};

use super::disk::SimDisk;
use crate::{
    Build, Fired, Machines, Plan,
    env::Env,
    probe::{Probe, Probes},
};

/// What a node is started with.
pub(crate) struct Boot<'a> {
    pub(crate) plan: &'a Plan,
    /// The addresses of all nodes.
    pub(crate) cluster: Cluster,
    /// In summer, the shared disks as this node sees them.
    pub(crate) volumes: Vec<Volume>,
    pub(crate) probes: &'a Probes,
}

impl Boot<'_> {
    pub(super) fn open(
        &self,
        node: usize,
        joins: bool,
        disk: &mut SimDisk,
        now: Instant,
        env: &mut Env,
    ) -> Result<Vec<Shard<Probe>>, Error> {
        let (plan, cluster) = (self.plan, self.cluster_of(node));
        let (build, shards) = (plan.builds[node], plan.shards[node]);
        let names = Vec::from_iter(cluster.nodes().iter().map(|node| node.name.clone()));
        let fresh = Identity {
            format: build.support().cluster,
            name: self.cluster.nodes()[node].name.clone(),
            incarnation: Incarnation(env.rng().u64(..)),
            shards,
            settings: ClusterSettings {
                names,
                mode: plan.mode,
                groups: plan.groups,
                replicas: plan.replicas,
            },
            stage: if joins || node >= plan.founders { Stage::Joining } else { Stage::Blank },
            map: None,
            loss: None,
            lease: Duration::ZERO,
            runs: Default::default(),
            has_durable_machines: plan.machines == Machines::Durable,
        };
        let fresh =
            if plan.mode == Mode::Summer { self.open_volumes(fresh, build, env.rng())? } else { fresh };
        let (run, quota, host) = (env.rng().u64(..), Quota::new(plan.quota, shards), self.host(build));
        let limits = Arc::new(plan.limits_of(node));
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
                disks: self.volumes.clone(),
                profile: plan.profile_of(node),
            };
            let opened = shard::start(&mut InTurn(disk), setup, shards, &host, || now)?;
            env.count_if(has_disk && old_shards != shards, Fired::Reshard);
            env.count_if(has_disk && opened[0].identity().format != old_format, Fired::Converted);
            Ok(opened)
        };
        match plan.mode {
            Mode::Winter | Mode::Summer => start(None, fresh),
            _ => shard::start_or_set_aside(disk, fresh, |disk, found| Ok(start(Some(disk), found))),
        }
    }

    /// The nodes that `node` is told of: the founders, and itself.
    fn cluster_of(&self, node: usize) -> Cluster {
        let all = self.cluster.nodes().iter().enumerate();
        let told = all.filter(|&(other, _)| other < self.plan.founders || other == node);
        Vec::from_iter(told.map(|(_, address)| address.to_string()))
            .join(",")
            .parse()
            .expect("it is part of a list")
    }

    /// The identity that `fresh` has in the cluster on the shared disks, which it founds if they are all
    /// blank.
    fn open_volumes(&self, fresh: Identity, build: Build, rng: &mut Rng) -> Result<Identity, Error> {
        let superblock = match self.volumes.iter().find_map(|volume| block_on(volume.label()).ok()?) {
            Some(label) => label.superblock,
            None => {
                let (entries, version) = (self.cluster.entries(), build.support().newest());
                let (groups, window) = (self.plan.groups, self.plan.limits.protocol.window);
                let superblock = |disks: &_| Superblock {
                    shards: fresh.shards,
                    map: Arc::new(Map::on_disks(disks, entries, groups, window, version)),
                };
                block_on(shared::found(&self.volumes, || rng.u64(..), superblock))?
            }
        };
        Ok(Identity { stage: Stage::Founded(superblock.map.cluster), map: Some(superblock.map), ..fresh })
    }

    fn host(&self, build: Build) -> Arc<Host<Probe>> {
        let (probes, support) = (self.probes.clone(), build.support());
        match self.plan.machines {
            Machines::Durable => Host::durable(move |_, folder| probes.open(build, folder), support),
            machines => Host::new(move |_| probes.blank(build), machines == Machines::Slow, support),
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
