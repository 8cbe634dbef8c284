//! Mutual TLS. A certificate names a node or a role, never an address.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::WebPkiClientVerifier,
    version::TLS13,
};

const ALPN: &[u8] = b"loggos";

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
    pub fn dns_name(&self) -> String {
        match self {
            Self::Node(name) => format!("{name}.node.loggos"),
            Self::Client | Self::Admin => format!("{}.loggos", self.file_stem()),
        }
    }

    /// Its files are this with `.pem` and `.key`.
    pub fn file_stem(&self) -> &str {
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
}

impl TlsError {
    pub(crate) fn new(path: &Path, reason: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// One holder's certificate and key, and the CA that it trusts.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
}

impl Credentials {
    /// Reads `ca.pem` and the files of `role` from a folder, and checks them as a peer would.
    pub fn load(folder: &Path, role: &Role) -> Result<Self, TlsError> {
        let ca_path = folder.join("ca.pem");
        let [chain_path, key_path] =
            ["pem", "key"].map(|ending| folder.join(format!("{}.{ending}", role.file_stem())));
        let mut roots = RootCertStore::empty();
        for ca in read_certificates(&ca_path)? {
            roots.add(ca).map_err(|error| TlsError::new(&ca_path, error))?;
        }
        let chain = read_certificates(&chain_path)?;
        let key = read_key(&key_path)?;

        let (roots, provider) = (Arc::new(roots), provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = verifier.map_err(|error| TlsError::new(&ca_path, error))?;
        verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()).map_err(|error| {
            TlsError::new(&chain_path, format!("is not valid under {}: {error}", ca_path.display()))
        })?;
        let found = Role::of(&chain[0]);
        if found.as_ref() != Some(role) {
            let found = found.map_or("no Loggos name".into(), |found| found.to_string());
            return Err(TlsError::new(
                &chain_path,
                format!("expected a certificate for {role}, found one for {found}"),
            ));
        }

        let unusable = mismatch(&chain_path, &key_path);
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain.clone(), key.clone_key())
            })
            .map_err(unusable)?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
            .map_err(unusable)?;
        (client.alpn_protocols, server.alpn_protocols) = (vec![ALPN.into()], vec![ALPN.into()]);
        // A resumed session would skip the check of a certificate that has expired since.
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client), server: Arc::new(server) })
    }
}

/// TLS for other protocols' clients, which show no certificate of their own.
pub fn plain_server(chain_path: &Path, key_path: &Path) -> Result<Arc<ServerConfig>, TlsError> {
    let (chain, key) = (read_certificates(chain_path)?, read_key(key_path)?);
    let config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(mismatch(chain_path, key_path))
}

fn mismatch(chain_path: &Path, key_path: &Path) -> impl Fn(rustls::Error) -> TlsError + Copy {
    move |error| TlsError::new(key_path, format!("does not go with {}: {error}", chain_path.display()))
}

/// ring, with its fastest cipher first.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly and anywhere")]
fn provider() -> Arc<CryptoProvider> {
    let mut provider = ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| *suite != ring::cipher_suite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn read(path: &Path) -> Result<Vec<u8>, TlsError> {
    fs::read(path).map_err(|error| TlsError::new(path, format!("cannot be read: {error}")))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| TlsError::new(path, "holds no private key in PEM form"))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let certificates = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    certificates.ok_or_else(|| TlsError::new(path, "holds no certificate in PEM form"))
}
