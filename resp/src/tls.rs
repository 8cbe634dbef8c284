//! The server's certificate, which can be renewed while it runs.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use loggos_net::{TlsError, plain_server};
use tokio_rustls::TlsAcceptor;

/// The files are read again for a new connection, but no more often than this.
const PERIOD: Duration = Duration::from_secs(1);

/// A certificate chain and its key, which are read again as their files change.
pub struct Tls {
    chain: PathBuf,
    key: PathBuf,
    acceptor: TlsAcceptor,
    read: Instant,
    is_stale: bool,
}

impl Tls {
    /// Reads them from these PEM files.
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Self, TlsError> {
        let acceptor = plain_server(&chain, &key)?.into();
        Ok(Self { chain, key, acceptor, read: Instant::now(), is_stale: false })
    }

    /// With the files as they are, or else the last that were good.
    pub(crate) fn acceptor(&mut self) -> TlsAcceptor {
        if self.read.elapsed() >= PERIOD {
            let renewed = plain_server(&self.chain, &self.key).map(|config| self.acceptor = config.into());
            if let Some(error) = renewed.as_ref().err().filter(|_| !self.is_stale) {
                tracing::warn!("Redis clients still get the old certificate: {error}");
            }
            (self.read, self.is_stale) = (Instant::now(), renewed.is_err());
        }
        self.acceptor.clone()
    }
}
