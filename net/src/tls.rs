//! Mutual TLS. A certificate names a node or a role, never an address.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::verify_server_cert_signed_by_trust_anchor,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier},
    version::TLS13,
};

use crate::{Validity, WireVersion, x509};

/// What a certificate entitles its holder to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// The node of this name. It may also act as a client.
    Node(String),
    /// A client.
    Client,
    /// An administrator, who may also act as a client.
    Admin,
}

impl Role {
    /// The DNS name that stands for it among a certificate's subject alternative names.
    pub(crate) fn dns_name(&self) -> String {
        match self {
            Self::Node(name) => format!("{name}.node.loggos"),
            Self::Client | Self::Admin => format!("{}.loggos", self.file_stem()),
        }
    }

    /// Its files are this with `.pem` and `.key`.
    pub(crate) fn file_stem(&self) -> &str {
        match self {
            Self::Node(name) => name,
            Self::Client => "client",
            Self::Admin => "admin",
        }
    }

    pub(crate) fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        certificate.valid_dns_names().find_map(|name| match name.strip_suffix(".loggos")? {
            "client" => Some(Self::Client),
            "admin" => Some(Self::Admin),
            node => node.strip_suffix(".node").map(|name| Self::Node(name.into())),
        })
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(name) => write!(f, "node {name}"),
            Self::Client => f.write_str("a client"),
            Self::Admin => f.write_str("an admin"),
        }
    }
}

/// A certificate or key cannot be used, or cannot be made.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", path.display())]
pub struct TlsError {
    path: PathBuf,
    reason: String,
    is_early: bool,
}

impl TlsError {
    pub(crate) fn new(path: &Path, reason: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), reason: reason.to_string(), is_early: false }
    }

    /// Whether a certificate is not valid yet. That may pass by itself, as when a machine has just booted and
    /// its clock is not set.
    pub fn is_temporary(&self) -> bool {
        self.is_early
    }
}

/// One holder's certificate and key, and the CAs that it trusts.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
    validity: Validity,
    ca_validity: Validity,
}

/// What credentials are made of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Files {
    ca: PemFile,
    chain: PemFile,
    key: PemFile,
}

impl Files {
    pub(crate) fn read(folder: &Path, role: &Role) -> Result<Self, TlsError> {
        let own = |ending| PemFile::read(folder.join(role.file_stem()).with_extension(ending));
        Ok(Self { ca: PemFile::read(folder.join("ca.pem"))?, chain: own("pem")?, key: own("key")? })
    }
}

impl Credentials {
    /// Checks the files as a peer would.
    pub(crate) fn new(files: &Files, role: &Role) -> Result<Self, TlsError> {
        let (cas, provider) = (files.ca.certificates()?, provider());
        let (roots, verifier) = trust(&cas).map_err(|error| files.ca.error(error))?;
        let (chain, key) = (files.chain.certificates()?, files.key.key()?);
        files.chain.check_keys(&chain)?;
        let validity = files.chain.check_dates(&chain)?;
        let invalid =
            |error| files.chain.error(format!("is not valid under {}: {error}", files.ca.path.display()));
        if let Err(error) = verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()) {
            return files.ca.check_keys(&cas).and(Err(invalid(error)));
        }
        let found = Role::of(&chain[0]);
        if found.as_ref() != Some(role) {
            let found = found.map_or("no Loggos name".into(), |found| found.to_string());
            return Err(files
                .chain
                .error(format!("expected a certificate for {role}, found one for {found}")));
        }
        if matches!(role, Role::Node(_)) {
            let (leaf, all) = (
                ParsedCertificate::try_from(&chain[0]).map_err(invalid)?,
                provider.signature_verification_algorithms.all,
            );
            verify_server_cert_signed_by_trust_anchor(&leaf, &roots, &chain[1..], UnixTime::now(), all)
                .map_err(invalid)?;
        }
        // While one CA replaces another, only the one that has signed this chain counts.
        let signers =
            cas.chunks(1).filter(|ca| trust(ca).is_ok_and(|(_, alone)| is_trusted(&*alone, &chain)));
        let ca_validity = signers.filter_map(Validity::of).max_by_key(|ca| ca.end).unwrap_or(validity);

        let unusable = mismatch(&files.chain, &files.key);
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain.clone(), key.clone_key())
            })
            .map_err(unusable)?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                builder.with_client_cert_verifier(verifier.clone()).with_single_cert(chain, key)
            })
            .map_err(unusable)?;
        let protocols = Vec::from(WireVersion::ALL.map(|version| version.alpn().to_vec()));
        (client.alpn_protocols, server.alpn_protocols) = (protocols.clone(), protocols);
        // A resumed session would skip the check of a certificate that has expired since.
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client), server: Arc::new(server), verifier, validity, ca_validity })
    }

    /// When its own chain is valid.
    pub fn validity(&self) -> Validity {
        self.validity
    }

    /// The same for the CA that has signed that. Being in `ca.pem`, it is trusted whatever its dates.
    pub fn ca_validity(&self) -> Validity {
        self.ca_validity
    }

    /// Whether the holder of `chain` would be let in now.
    pub(crate) fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        is_trusted(&*self.verifier, chain)
    }
}

/// The roots that `cas` make, and a verifier of clients that goes by them.
fn trust(
    cas: &[CertificateDer<'static>],
) -> Result<(Arc<RootCertStore>, Arc<dyn ClientCertVerifier>), String> {
    let mut roots = RootCertStore::empty();
    cas.iter().try_for_each(|ca| roots.add(ca.clone())).map_err(|error| error.to_string())?;
    let roots = Arc::new(roots);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build();
    Ok((roots, verifier.map_err(|error| error.to_string())?))
}

fn is_trusted(verifier: &dyn ClientCertVerifier, chain: &[CertificateDer<'_>]) -> bool {
    chain
        .split_first()
        .is_some_and(|(leaf, rest)| verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok())
}

/// TLS for other protocols' clients, which show no certificate of their own.
pub fn plain_server(chain_path: &Path, key_path: &Path) -> Result<Arc<ServerConfig>, TlsError> {
    let (chain_file, key_file) = (PemFile::read(chain_path.into())?, PemFile::read(key_path.into())?);
    let (chain, key) = (chain_file.certificates()?, key_file.key()?);
    chain_file.check_keys(&chain[..1])?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(mismatch(&chain_file, &key_file))
}

fn mismatch(chain: &PemFile, key: &PemFile) -> impl Fn(rustls::Error) -> TlsError + Copy {
    move |error| key.error(format!("does not go with {}: {error}", chain.path.display()))
}

/// ring, with its fastest cipher first.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly and anywhere")]
fn provider() -> Arc<CryptoProvider> {
    let mut provider = ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| *suite != ring::cipher_suite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// A file of certificates, or with a key.
#[derive(Clone)]
pub(crate) struct PemFile {
    path: PathBuf,
    text: Vec<u8>,
}

impl PemFile {
    pub(crate) fn read(path: PathBuf) -> Result<Self, TlsError> {
        let text =
            fs::read(&path).map_err(|error| TlsError::new(&path, format!("cannot be read: {error}")))?;
        Ok(Self { text: text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).into(), path })
    }

    pub(crate) fn key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_slice(&self.text).map_err(|_| self.error("holds no private key in PEM form"))
    }

    pub(crate) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let certificates = CertificateDer::pem_slice_iter(&self.text).collect::<Result<Vec<_>, _>>();
        let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
        certificates.ok_or_else(|| self.error("holds no certificate in PEM form"))
    }

    /// Fails if any of these certificates, which are this file's, has a key that cannot be used.
    fn check_keys(&self, certificates: &[CertificateDer<'_>]) -> Result<(), TlsError> {
        let usable = "ECDSA P-256 or P-384, Ed25519, or RSA of at least 2048 bits";
        let found = certificates.iter().find_map(|der| x509::unsupported_key(der));
        found.map_or(Ok(()), |kind| {
            Err(self.error(format!("has a key of type {kind}, and it must be {usable}")))
        })
    }

    /// Fails unless this chain, which is this file's, is valid now.
    fn check_dates(&self, chain: &[CertificateDer<'_>]) -> Result<Validity, TlsError> {
        let validity = Validity::of(chain).ok_or_else(|| self.error("has no dates that can be read"))?;
        let now = SystemTime::now();
        let error = |what: &str, time| {
            let [time, now] = [time, now].map(x509::in_words);
            self.error(format!("{what} {time}, and this machine's clock says {now}"))
        };
        match (now < validity.start, now > validity.end) {
            (true, _) => Err(TlsError { is_early: true, ..error("is not valid before", validity.start) }),
            (_, true) => Err(error("expired at", validity.end)),
            _ => Ok(validity),
        }
    }

    pub(crate) fn error(&self, reason: impl fmt::Display) -> TlsError {
        TlsError::new(&self.path, reason)
    }
}

/// By content, since one file may be reached by a relative path and by an absolute one.
impl PartialEq for PemFile {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for PemFile {}

/// Without the content, which may be a key.
impl fmt::Debug for PemFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}
