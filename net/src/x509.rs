//! What Loggos reads from a certificate itself: its dates, and the type of its key.

use std::time::{Duration, SystemTime};

use x509_parser::{oid_registry as oid, parse_x509_certificate, time::ASN1Time};

/// How long before its end a certificate is warned of, unless that is over a third of its life.
const NOTICE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// When a certificate, or all of a chain, is valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// From then on.
    pub start: SystemTime,
    /// Until then.
    pub end: SystemTime,
}

impl Validity {
    /// That of all these certificates together, if any can be read.
    pub(crate) fn of(chain: &[impl AsRef<[u8]>]) -> Option<Self> {
        let of_one = |der: &[u8]| {
            let dates = parse_x509_certificate(der).ok()?.1.validity().clone();
            Some(Self {
                start: dates.not_before.to_datetime().into(),
                end: dates.not_after.to_datetime().into(),
            })
        };
        let all = chain.iter().filter_map(|der| of_one(der.as_ref()));
        all.reduce(|a, b| Self { start: a.start.max(b.start), end: a.end.min(b.end) })
    }

    /// Whether it is time to renew it.
    pub fn is_ending(self, now: SystemTime) -> bool {
        now + NOTICE.min(self.end.duration_since(self.start).unwrap_or_default() / 3) >= self.end
    }

    /// Its end, as a date and a time.
    pub fn end_in_words(self) -> String {
        in_words(self.end)
    }
}

pub(crate) fn in_words(time: SystemTime) -> String {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    ASN1Time::from_timestamp(seconds as i64).map_or("a time out of range".into(), |time| time.to_string())
}

/// The type of a certificate's key, if ring cannot use it.
pub(crate) fn unsupported_key(der: &[u8]) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    let key = certificate.public_key();
    let algorithm = &key.algorithm.algorithm;
    if *algorithm == oid::OID_KEY_TYPE_EC_PUBLIC_KEY {
        let curve = key.algorithm.parameters.as_ref().and_then(|curve| curve.as_oid().ok());
        return match curve.map(|curve| curve.to_id_string()).as_deref() {
            Some("1.2.840.10045.3.1.7" | "1.3.132.0.34") => None,
            Some("1.3.132.0.35") => Some("ECDSA P-521".into()),
            Some("1.3.132.0.10") => Some("ECDSA secp256k1".into()),
            Some(curve) => Some(format!("ECDSA on the curve {curve}")),
            None => Some("ECDSA on a curve without a name".into()),
        };
    }
    match &*algorithm.to_id_string() {
        "1.2.840.113549.1.1.1" => {
            let bits = key.parsed().ok()?.key_size();
            (!(2048..=8192).contains(&bits)).then(|| format!("RSA of {bits} bits"))
        }
        "1.3.101.112" => None,
        "1.3.101.113" => Some("Ed448".into()),
        "1.2.840.113549.1.1.10" => Some("RSA-PSS".into()),
        "1.2.840.10040.4.1" => Some("DSA".into()),
        other => Some(format!("algorithm {other}")),
    }
}
