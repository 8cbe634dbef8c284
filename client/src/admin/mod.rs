//! Changing a cluster: adding, removing and draining nodes, and recovering from a lost majority.
//!
//! A [`Goal`] looks at the cluster's status and names the next step, and keeps nothing in between.
//! So whoever pursues one can be interrupted at any moment, and start again.

mod goal;
mod recovery;

use std::{path::Path, sync::Arc};

pub use goal::{Goal, Step};
use loggos_paxos::ClusterId;
pub use recovery::Recovery;
use tokio::task::JoinSet;

use crate::{
    Cause, Cluster, Credentials, Error, NodeAddress, Quic, Role, Status, TlsError, Transport, survey,
};

/// A handle on a cluster, with an administrator's certificate.
pub struct Admin {
    transport: Arc<dyn Transport>,
    /// As of the last status, since the nodes that it was first given may all be removed.
    nodes: Vec<NodeAddress>,
}

impl Admin {
    /// A handle with `ca.pem`, `admin.pem` and `admin.key` from the folder `certs`.
    pub fn connect(cluster: Cluster, certs: impl AsRef<Path>) -> Result<Self, TlsError> {
        let transport = Arc::new(Quic::new(&Credentials::load(certs.as_ref(), &Role::Admin)?));
        Ok(Self { transport, nodes: cluster.nodes().to_vec() })
    }

    /// Asks every node how it is.
    pub async fn status(&mut self) -> Result<Status, Error> {
        let status = survey::gather(&self.nodes, &self.transport, survey::PATIENCE).await?;
        self.nodes = status.nodes.iter().map(|node| node.address.clone()).collect();
        Ok(status)
    }

    /// Takes the next step towards `goal`, and returns it. Call this until it is [`Step::Done`].
    pub async fn pursue(&mut self, goal: &Goal) -> Result<Step, Error> {
        let step = goal.next_step(&self.status().await?).map_err(refused)?;
        let mut giving = JoinSet::new();
        for (address, order) in step.orders().iter().cloned() {
            let transport = self.transport.clone();

            giving.spawn(async move {
                survey::ask_shard(&*transport, address, Some(order), survey::PATIENCE).await
            });
        }
        // Whether it worked shows in the next status.
        let problem = giving.join_all().await.into_iter().find_map(Result::err);
        let problem = problem.map(|problem| format!(" ({problem})")).unwrap_or_default();
        let waiting = |(node, _): &(NodeAddress, _)| Step::Wait {
            task: format!("waiting for {} to act{problem}", node.name),
            left: 0,
        };
        Ok(step.orders().first().map(waiting).unwrap_or(step))
    }

    /// Works out how the cluster could go on from the nodes that answer. It changes nothing.
    ///
    /// # Panics
    /// If the system has no source of randomness.
    pub async fn plan_recovery(&mut self) -> Result<Recovery, Error> {
        Recovery::plan(&self.status().await?, ClusterId(crate::client::random())).map_err(refused)
    }
}

fn refused(reason: String) -> Error {
    Error::DidNotHappen(Cause::Refused(reason))
}
