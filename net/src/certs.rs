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
    KeyPair, KeyUsagePurpose,
};

use crate::{Role, TlsError, check_name};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const VALID_DAYS: u32 = 3650;

/// Writes a new CA to `folder`, with a certificate for each node, one for clients and one for admins.
/// All are valid for ten years. No file is ever overwritten, and only its owner can read a key.
pub fn generate(folder: impl AsRef<Path>, nodes: &[impl AsRef<str>]) -> Result<(), TlsError> {
    let folder = folder.as_ref();
    let mut roles = vec![Role::Client, Role::Admin];
    for name in nodes.iter().map(AsRef::as_ref) {
        check_name(name).map_err(|error| TlsError::new(folder, error))?;
        let role = Role::Node(name.into());
        if roles.contains(&role) {
            return Err(TlsError::new(folder, format!("{role} is listed twice")));
        }
        roles.push(role);
    }
    let files = issue(&roles).map_err(|error| TlsError::new(folder, error))?;
    if let Some(taken) = files.iter().map(|(name, _)| folder.join(name)).find(|path| path.exists()) {
        return Err(TlsError::new(&taken, "exists already, and nothing was written"));
    }
    fs::create_dir_all(folder)
        .map_err(|error| TlsError::new(folder, format!("cannot be created: {error}")))?;
    for (name, pem) in files {
        let (path, mode) = (folder.join(&name), if name.ends_with(".key") { 0o600 } else { 0o644 });
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
        file.and_then(|mut file| file.write_all(pem.as_bytes()).and_then(|()| file.sync_all()))
            .map_err(|error| TlsError::new(&path, format!("cannot be written: {error}")))?;
    }
    Ok(())
}

/// The names and contents of the files.
fn issue(roles: &[Role]) -> Result<Vec<(String, String)>, rcgen::Error> {
    let (mut ca, ca_key) = (params("Loggos CA", Vec::new())?, KeyPair::generate()?);
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let mut files =
        vec![("ca.pem".into(), ca.self_signed(&ca_key)?.pem()), ("ca.key".into(), ca_key.serialize_pem())];
    let issuer = Issuer::new(ca, ca_key);
    for role in roles {
        let (mut leaf, key) = (params(role.file_stem(), vec![role.dns_name()])?, KeyPair::generate()?);
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(role, Role::Node(_)) {
            leaf.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        files.push((format!("{}.pem", role.file_stem()), leaf.signed_by(&key, &issuer)?.pem()));
        files.push((format!("{}.key", role.file_stem()), key.serialize_pem()));
    }
    Ok(files)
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
