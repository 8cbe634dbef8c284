//! Which cluster a command talks to.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use loggos_client::{Client, Cluster, admin::Admin};

use crate::{dev, exit::Usage};

#[derive(Args)]
pub(crate) struct Target {
    /// The nodes, or some of them [default: those of the running `loggos dev`].
    #[arg(long, env = "LOGGOS_CLUSTER", value_name = "NAME=HOST:PORT,...")]
    cluster: Option<Cluster>,
    /// The folder with ca.pem, and client.pem and client.key or, for an operator's commands, the admin's.
    #[arg(long, env = "LOGGOS_CERTS", value_name = "DIR")]
    certs: Option<PathBuf>,
    /// How long to keep trying.
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    pub(crate) timeout: Duration,
}

impl Target {
    pub(crate) fn connect(&self) -> anyhow::Result<Client> {
        let (cluster, certs) = self.find()?;
        Ok(Client::connect(cluster, certs)?.with_timeout(self.timeout))
    }

    pub(crate) fn admin(&self) -> anyhow::Result<Admin> {
        let (cluster, certs) = self.find()?;
        Ok(Admin::connect(cluster, certs)?)
    }

    fn find(&self) -> anyhow::Result<(Cluster, PathBuf)> {
        Ok(match (self.cluster.clone(), self.certs.clone()) {
            (Some(cluster), Some(certs)) => (cluster, certs),
            (Some(_), None) => return Err(Usage("--cluster needs --certs, or LOGGOS_CERTS".into()).into()),
            (None, Some(_)) => return Err(Usage("--certs needs --cluster, or LOGGOS_CLUSTER".into()).into()),
            (None, None) => dev::running().ok_or_else(|| {
                Usage("no cluster: give --cluster and --certs, or start `loggos dev`".into())
            })?,
        })
    }
}
