//! TLS for clients, each of which must have a certificate.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock},
};

use anyhow::{Context, ensure};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::TlsAcceptor;

/// A server's certificate, and the authorities whose clients it admits.
pub struct Tls {
    /// The chain, its key and the authorities, in PEM.
    files: [PathBuf; 3],
    config: RwLock<Arc<ServerConfig>>,
}

impl Tls {
    /// Reads the three files.
    pub fn load(chain: PathBuf, key: PathBuf, authorities: PathBuf) -> anyhow::Result<Self> {
        let files = [chain, key, authorities];
        Ok(Self { config: read(&files)?.into(), files })
    }

    /// Reads them again, for new connections. After an error the old ones stay.
    pub fn reload(&self) -> anyhow::Result<()> {
        *self.config.write().unwrap_or_else(PoisonError::into_inner) = read(&self.files)?;
        Ok(())
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.config.read().unwrap_or_else(PoisonError::into_inner).clone().into()
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly and anywhere")]
fn read([chain, key, authorities]: &[PathBuf; 3]) -> anyhow::Result<Arc<ServerConfig>> {
    let (provider, mut roots) = (Arc::new(rustls::crypto::ring::default_provider()), RootCertStore::empty());
    for authority in certificates(authorities)? {
        roots.add(authority).with_context(|| authorities.display().to_string())?;
    }
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
    let secret = PrivateKeyDer::from_pem_file(key).with_context(|| key.display().to_string())?;
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = builder.with_client_cert_verifier(verifier).with_single_cert(certificates(chain)?, secret);
    let mut config = config.with_context(|| format!("{} and {}", chain.display(), key.display()))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config.into())
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let all = all.with_context(|| path.display().to_string())?;
    ensure!(!all.is_empty(), "{} has no certificate", path.display());
    Ok(all)
}
