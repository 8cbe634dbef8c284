//! How a command fails, and what its exit status means.

use std::process::ExitCode;

use loggos_client::admin;
use loggos_kv::BackupError;

use crate::logs::say;

pub(crate) const NO_SUCH_KEY: u8 = 1;
/// Running the same command again cannot help, so the systemd unit does not.
const BAD_USAGE: u8 = 2;
const DID_NOT_HAPPEN: u8 = 3;
const OUTCOME_UNKNOWN: u8 = 4;

/// A mistake on the command line that its parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// Reports the error in one line, and returns the status that goes with it.
pub(crate) fn fail(error: &anyhow::Error) -> ExitCode {
    say!("loggos: {error:#}");
    exit_status(error).into()
}

fn exit_status(error: &anyhow::Error) -> u8 {
    let is_usage = match error.downcast_ref() {
        Some(loggos::Error::Config(_) | loggos::Error::Removed { .. } | loggos::Error::Fenced { .. }) => true,
        Some(loggos::Error::Tls(tls)) => !tls.is_temporary(),
        _ => {
            error.is::<Usage>()
                || error.downcast_ref().is_some_and(|tls: &loggos::TlsError| !tls.is_temporary())
        }
    };
    match error.downcast_ref() {
        Some(loggos_client::Error::OutcomeUnknown(_)) => OUTCOME_UNKNOWN,
        _ if matches!(error.downcast_ref(), Some(BackupError::Unfinished(_) | BackupError::Displaced)) => {
            OUTCOME_UNKNOWN
        }
        _ if matches!(error.downcast_ref(), Some(admin::BackupError::Unfinished(_))) => OUTCOME_UNKNOWN,
        _ if is_usage => BAD_USAGE,
        _ => DID_NOT_HAPPEN,
    }
}
