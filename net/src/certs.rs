//! Making a cluster's certificates.

use std::{
    fs::{self, OpenOptions},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::{Duration, SystemTime},
};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};

use crate::{Role, TlsError, address::check_name, tls::PemFile};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const VALID_DAYS: u32 = 3650;

type Authority = Issuer<'static, KeyPair>;
/// A name, and what the file is to hold.
type NewFile = (String, String);

/// Writes a certificate and a key for each node to `folder`, and for clients and for admins unless it has
/// theirs. They are signed by the `ca.pem` and `ca.key` there, which are made if the folder has neither.
///
/// All have ECDSA P-256 keys, and are valid for ten years. No file is ever overwritten, and only its owner
/// can read a key. Returns the names of the files that it wrote.
pub fn generate(folder: impl AsRef<Path>, nodes: &[impl AsRef<str>]) -> Result<Vec<String>, TlsError> {
    let folder = folder.as_ref();
    let has_ca = folder.join("ca.pem").exists();
    let mut roles = vec![Role::Client, Role::Admin];
    roles.retain(|role| !has_ca || !folder.join(role.file_stem()).with_extension("pem").exists());
    for name in nodes.iter().map(AsRef::as_ref) {
        check_name(name).map_err(|error| TlsError::new(folder, error))?;
        let role = Role::Node(name.into());
        if roles.contains(&role) {
            return Err(TlsError::new(folder, format!("{role} is listed twice")));
        }
        roles.push(role);
    }

    let failed = |error| TlsError::new(folder, error);
    let (ca, mut files) = if has_ca { (read_ca(folder)?, Vec::new()) } else { new_ca().map_err(failed)? };
    for role in &roles {
        files.extend(issue(role, &ca).map_err(failed)?);
    }
    write_all(folder, &files)?;
    Ok(files.into_iter().map(|(name, _)| name).collect())
}

fn new_ca() -> Result<(Authority, Vec<NewFile>), rcgen::Error> {
    let key = new_key()?;
    // While one replaces another, a name of its own keeps any verifier from taking it for the other.
    let tag = String::from_iter(key.public_key_raw().iter().rev().take(4).map(|byte| format!("{byte:02x}")));
    let mut ca = params(&format!("Loggos CA {tag}"), Vec::new())?;
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let files = vec![("ca.pem".into(), ca.self_signed(&key)?.pem()), ("ca.key".into(), key.serialize_pem())];
    Ok((Issuer::new(ca, key), files))
}

/// The CA whose key the folder has. While one CA replaces another, `ca.pem` lists both.
fn read_ca(folder: &Path) -> Result<Authority, TlsError> {
    let (list, key_file) = (PemFile::read(folder.join("ca.pem"))?, PemFile::read(folder.join("ca.key"))?);
    let key = KeyPair::try_from(&key_file.key()?).map_err(|_| {
        key_file.error("is not an ECDSA, Ed25519 or RSA key in PKCS #8 form, as `openssl pkey` writes it")
    })?;
    let is_signer = |der: &[u8]| {
        x509_parser::parse_x509_certificate(der).is_ok_and(|(_, ca)| {
            ca.is_ca() && *ca.public_key().subject_public_key.data == *key.public_key_raw()
        })
    };
    let ca = list.certificates()?.into_iter().find(|ca| is_signer(ca));
    let ca = ca.ok_or_else(|| key_file.error("is not the key of any CA in ca.pem"))?;
    Issuer::from_ca_cert_der(&ca, key).map_err(|error| list.error(error))
}

fn issue(role: &Role, ca: &Authority) -> Result<[NewFile; 2], rcgen::Error> {
    let (mut leaf, key) = (params(role.file_stem(), vec![role.dns_name()])?, new_key()?);
    // RFC 5280 demands the authority's identifier, and so does OpenSSL when it is strict.
    (leaf.use_authority_key_identifier_extension, leaf.is_ca) = (true, IsCa::ExplicitNoCa);
    leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    if matches!(role, Role::Node(_)) {
        leaf.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    Ok([
        (format!("{}.pem", role.file_stem()), leaf.signed_by(&key, ca)?.pem()),
        (format!("{}.key", role.file_stem()), key.serialize_pem()),
    ])
}

/// Not rcgen's default, P-384. A handshake runs on a shard's thread, and with that curve it takes
/// milliseconds.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

fn params(common_name: &str, dns_names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(dns_names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for machines whose clocks are behind.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * VALID_DAYS).into();
    Ok(params)
}

fn write_all(folder: &Path, files: &[NewFile]) -> Result<(), TlsError> {
    if let Some(taken) = files.iter().map(|(name, _)| folder.join(name)).find(|path| path.exists()) {
        return Err(TlsError::new(&taken, "exists already, and nothing was written"));
    }
    fs::create_dir_all(folder)
        .map_err(|error| TlsError::new(folder, format!("cannot be created: {error}")))?;
    files.iter().try_for_each(|(name, pem)| {
        let (path, mode) = (folder.join(name), if name.ends_with(".key") { 0o600 } else { 0o644 });
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
        file.and_then(|mut file| file.write_all(pem.as_bytes()).and_then(|()| file.sync_all()))
            .map_err(|error| TlsError::new(&path, format!("cannot be written: {error}")))
    })
}
