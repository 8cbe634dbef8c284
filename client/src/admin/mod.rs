//! Looking after a cluster: adding, removing and draining nodes, changing its replicas and groups, upgrading, backing
//! up and restoring, recovering from a lost majority, and verifying that replicas are equal.
//!
//! A [`Goal`] looks at the cluster's status and names the next step, and keeps nothing in between.
//! So whoever pursues one can be interrupted at any moment, and start again.

pub(crate) mod backup;
mod goal;
mod membership;
mod recovery;
mod retakes;
mod shape;
mod step;
mod upgrade;
mod verification;
mod view;

use std::{
    io::{Read, Seek, Write},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

pub use backup::{Backup, BackupError};
pub use goal::Goal;
use loggos_core::{ClusterId, Routing, Version};
use loggos_net::{
    Role,
    wire::{AdminRequest, Greeting},
};
pub use recovery::Recovery;
use retakes::Retakes;
pub use step::Step;
use tokio::{sync::Semaphore, task::JoinSet};
pub use verification::{Comparison, Verification};

use crate::{
    Cause, Client, Cluster, Error, NodeAddress, Status, TlsError, Versions,
    links::Certificates,
    random::random_id,
    survey::{self, Surveyor},
};

/// The pause between two steps.
const POLL: Duration = Duration::from_millis(50);
/// Requests that are under way at once. Each has a socket of its own.
const SENDS: usize = 64;

/// A handle on a cluster, with an administrator's certificate. Its calls need a tokio runtime.
pub struct Admin {
    cluster: Cluster,
    surveyor: Surveyor,
    /// As of the last status, since the nodes that it was first given may all be removed.
    nodes: Vec<NodeAddress>,
}

impl Admin {
    /// A handle with `ca.pem`, `admin.pem` and `admin.key` from the folder `certs`.
    pub fn connect(cluster: Cluster, certs: impl AsRef<Path>) -> Result<Self, TlsError> {
        let surveyor = Surveyor::new(Certificates::open(certs.as_ref(), Role::Admin)?, None);
        Ok(Self { surveyor, nodes: cluster.nodes().to_vec(), cluster })
    }

    /// A new client with this certificate, for the calls that [need it](crate::StateMachine::needs_admin).
    /// It starts from the nodes that [`connect`](Self::connect) was given.
    ///
    /// # Panics
    /// As [`Client::connect`] does.
    pub fn client(&self) -> Client {
        Client::over(self.cluster.clone(), self.surveyor.certificates().clone())
    }

    /// Asks every node how it is.
    pub async fn status(&mut self) -> Result<Status, Error> {
        self.survey(Greeting::STATUS).await
    }

    async fn survey(&mut self, greeting: Greeting) -> Result<Status, Error> {
        let mut retakes = Retakes::default();
        loop {
            let status = self.surveyor.gather(&self.nodes, greeting, survey::PATIENCE).await?;
            self.nodes = status.nodes.iter().map(|node| node.address.clone()).collect();
            if !retakes.wants_another(status.all_groups()) {
                return Ok(status);
            }
        }
    }

    /// Takes the next step towards `goal`, and returns it. Call this, with a pause in between, until it is
    /// [`Step::Done`] or [`Step::NotStarted`].
    pub async fn pursue(&mut self, goal: &Goal) -> Result<Step, Error> {
        let step = goal.next_step(&self.survey(goal.greeting()).await?).map_err(refused)?;
        let problem = self.send(step.requests()).await;
        let problem = problem.map(|problem| format!(" ({problem})")).unwrap_or_default();
        let waiting = |(node, _): &(NodeAddress, _)| Step::Wait {
            task: format!("waiting for {} to act{problem}", node.name),
            left: 0,
        };
        Ok(step.requests().first().map(waiting).unwrap_or(step))
    }

    /// Pursues `goal` until it is reached, and shows `progress` each step. Calls go on meanwhile. A node that is
    /// added counts as reached even if it has not been started.
    ///
    /// A step that would be unsafe fails with [`Cause::Refused`]. After any failure the outcome is unknown if it has
    /// asked the cluster for anything: call it again, and it goes on where it was.
    pub async fn reach(
        &mut self,
        goal: &Goal,
        timeout: Duration,
        mut progress: impl FnMut(&Step),
    ) -> Result<(), Error> {
        let (start, mut has_sent) = (Instant::now(), false);
        loop {
            let failure = if has_sent { Error::OutcomeUnknown } else { Error::DidNotHappen };
            let status =
                self.survey(goal.greeting()).await.map_err(|error| failure(error.cause().clone()))?;
            match goal.next_step(&status).map_err(|reason| failure(Cause::Refused(reason)))? {
                Step::Done | Step::NotStarted => return Ok(()),
                _ if start.elapsed() >= timeout => return Err(failure(Cause::Timeout)),
                Step::Send(requests) => {
                    has_sent = true;
                    self.send(&requests).await;
                }
                waiting => progress(&waiting),
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Writes a snapshot of each group's state machine to `file`, while the cluster serves.
    ///
    /// Each snapshot is of one moment during this call, and has every write that was acknowledged before it. The
    /// groups are taken one after another, so **the moments differ between groups**. For the built-in store use
    /// `Kv::backup`, which has one moment for all.
    ///
    /// `progress` is told the groups that are done, and their total. It blocks on the file, and leaves syncing
    /// that to the caller.
    pub async fn backup(
        &mut self,
        file: impl Write,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let (client, routing) = self.engine().await?;
        backup::back_up(&client, routing, file, progress).await
    }

    /// Fills a cluster from a [backup](Self::backup). It may have other nodes and another mode, but must have as
    /// many groups, and must never have been sent a command. First it reads and checks the whole file.
    ///
    /// Keep other clients away until it has succeeded. If it is interrupted, call it again. The rest is as for
    /// `backup`.
    pub async fn restore(
        &mut self,
        file: impl Read + Seek,
        progress: impl FnMut(u64, u64),
    ) -> Result<Backup, BackupError> {
        let (client, routing) = self.engine().await?;
        let status = self.status().await?;
        let supports = Vec::from_iter(status.nodes.iter().filter_map(|node| node.support.clone()));
        let version = status.versions.map_or(1, |versions| versions.machine);
        backup::restore(&client, routing, (version, &supports), file, progress).await
    }

    /// A client for the engine's own calls, and the cluster's routing.
    async fn engine(&mut self) -> Result<(Client, Routing), Error> {
        let status = self.status().await?;
        view::check_upgraded(&status).map_err(refused)?;
        let client = self.client().with_version(Version::ENGINE).with_timeout(backup::TIMEOUT);
        let routing = client.layout().await?.routing();
        Ok((client, routing.grown_to(status.map.map_or(0, |map| map.routing().groups()))))
    }

    /// Raises the cluster to the newest versions that its nodes run, of Loggos and of the state machine, and
    /// returns those. Calls go on meanwhile. It cannot be undone: from then on, nodes with an older program
    /// are refused.
    ///
    /// It fails with [`Cause::Refused`], names the nodes and changes nothing, unless all are up and run the
    /// same versions. If it has begun and does not end within `timeout`, the outcome is unknown: call it
    /// again.
    pub async fn upgrade(&mut self, timeout: Duration) -> Result<Versions, Error> {
        let (start, mut has_sent, mut problem) = (Instant::now(), false, None);
        loop {
            let failure = if has_sent { Error::OutcomeUnknown } else { Error::DidNotHappen };
            let status = self.status().await.map_err(|error| failure(error.cause().clone()))?;
            let step = Goal::Upgrade.next_step(&status).map_err(|reason| failure(Cause::Refused(reason)))?;
            match (&step, status.versions) {
                (Step::Done, Some(versions)) => return Ok(versions),
                _ if start.elapsed() < timeout => {}
                _ if status.all_groups().any(|group| group.leader.is_none()) => {
                    return Err(failure(Cause::NoLeader));
                }
                _ => return Err(failure(problem.map_or(Cause::Timeout, Cause::Unreachable))),
            }
            has_sent |= !step.requests().is_empty();
            problem = self.send(step.requests()).await.map(|problem| format!("a leader ({problem})"));
            tokio::time::sleep(POLL).await;
        }
    }

    /// Takes the next step of a comparison of the replicas. Call this until that
    /// [is done](Verification::is_done). Writes go on meanwhile.
    pub async fn verify(&mut self, verification: &mut Verification) -> Result<(), Error> {
        let requests = verification.advance(&self.status().await?);
        self.send(&requests).await;
        Ok(())
    }

    /// Returns why one of the requests may not have arrived. Whether they worked shows in the next status.
    async fn send(&self, requests: &[(NodeAddress, AdminRequest)]) -> Option<String> {
        let sockets = Arc::new(Semaphore::new(SENDS));
        let sending = JoinSet::from_iter(requests.iter().cloned().map(|(address, request)| {
            let (surveyor, sockets) = (self.surveyor.clone(), sockets.clone());
            async move {
                let _socket = sockets.acquire().await;
                surveyor.send(address, request).await
            }
        }));
        sending.join_all().await.into_iter().find_map(Result::err)
    }

    /// Works out how the cluster could go on from the nodes that answer. It changes nothing.
    ///
    /// # Panics
    /// If the system has no source of randomness.
    pub async fn plan_recovery(&mut self) -> Result<Recovery, Error> {
        Recovery::plan(&self.status().await?, ClusterId(random_id())).map_err(refused)
    }
}

fn refused(reason: String) -> Error {
    Error::DidNotHappen(Cause::Refused(reason))
}
