//! What a typed machine puts around the values that it returns.
//!
//! A reply is its value and the byte 1, or else the byte 0 alone. A timer's report is empty, or else its value
//! and the machine's version (`u32`, little-endian).

const ANSWERED: u8 = 1;
const MALFORMED: u8 = 0;

pub(super) fn wrap_reply(value: &[u8], reply: &mut Vec<u8>) {
    reply.extend_from_slice(value);
    reply.push(ANSWERED);
}

/// The reason is left out: rkyv's own words hold addresses, which differ by replica.
pub(super) fn refuse_if_malformed(outcome: Result<(), String>, reply: &mut Vec<u8>) {
    if outcome.is_err() {
        reply.push(MALFORMED);
    }
}

/// The value in a typed machine's reply, unless the machine could not read what it was asked.
pub fn unwrap_reply(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_suffix(&[ANSWERED])
}

pub(super) fn wrap_report(value: &[u8], version: u32, report: &mut Vec<u8>) {
    report.extend_from_slice(value);
    report.extend_from_slice(&version.to_le_bytes());
}

/// The value in a timer's report and the version that it is written for, if it has one.
pub fn unwrap_report(report: &[u8]) -> Option<(&[u8], u32)> {
    report.split_last_chunk().map(|(value, version)| (value, u32::from_le_bytes(*version)))
}
