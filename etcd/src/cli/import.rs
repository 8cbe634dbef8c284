//! `loggos-etcd import`.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::Context;
use clap::Args;
use loggos::{Cluster, admin::Admin};
use loggos_etcd::Client;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(super) struct Import {
    /// A member of the etcd cluster, such as http://127.0.0.1:2379. Stop its writers first.
    #[arg(long, value_name = "URL")]
    from: String,
    /// For https: the authority that has signed that member's certificate.
    #[arg(long, value_name = "FILE")]
    from_ca: Option<PathBuf>,
    /// For https: a client's certificate.
    #[arg(long, value_name = "FILE", requires_all = ["from_ca", "from_key"])]
    from_cert: Option<PathBuf>,
    /// That certificate's key.
    #[arg(long, value_name = "FILE", requires = "from_cert")]
    from_key: Option<PathBuf>,
    /// Any nodes of the new cluster.
    #[arg(long, env = "LOGGOS_CLUSTER", value_name = "NAME=HOST:PORT,...")]
    cluster: Cluster,
    /// The folder with its ca.pem, admin.pem and admin.key.
    #[arg(long, env = "LOGGOS_CERTS", value_name = "DIR")]
    certs: PathBuf,
}

impl Import {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let mistake = match (self.from.split_once("://"), &self.from_ca) {
            (Some(("http", _)), None) | (Some(("https", _)), Some(_)) => None,
            (Some(("https", _)), None) => Some("https needs --from-ca"),
            (_, Some(_)) => Some("with --from-ca it must start with https://"),
            _ => Some("it must start with http://, or with https:// if etcd uses TLS"),
        };
        if let Some(mistake) = mistake {
            return Err(loggos::Error::Config(format!("--from {}: {mistake}", self.from)).into());
        }
        let read = |path: &PathBuf| fs::read(path).with_context(|| path.display().to_string());
        let source = Endpoint::from_shared(self.from.clone())
            .with_context(|| format!("--from {} is not a URL", self.from))?;
        let mut source = source.connect_timeout(TIMEOUT).timeout(TIMEOUT);
        if let Some(authority) = &self.from_ca {
            let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(authority)?));
            if let Some((chain, key)) = self.from_cert.as_ref().zip(self.from_key.as_ref()) {
                tls = tls.identity(Identity::from_pem(read(chain)?, read(key)?));
            }
            source = source.tls_config(tls)?;
        }
        let (revision, keys) =
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let target = Admin::connect(self.cluster, &self.certs)?.client().with_timeout(TIMEOUT);
                loggos_etcd::import(&Client::new(&source), target).await
            })?;
        // The import has succeeded, whether or not anybody reads this.
        let _ = writeln!(io::stdout(), "Imported {keys} keys, as of revision {revision}.");
        Ok(())
    }
}
