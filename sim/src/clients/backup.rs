//! Taking a backup and restoring one, with the code that ships.

use std::io::Cursor;

use loggos_client::{Cause, Error, admin, internal};
use loggos_core::Routing;
use loggos_kv::{
    BackupError,
    internal::{Driver, Leads},
};

use super::host::SimHost;

/// Pairs in one page of a backup, so that a group has several.
const PAGE: u32 = 2;

pub(crate) async fn restore(driver: &Driver<SimHost>, file: Vec<u8>) -> Result<(), Error> {
    driver.restore(Cursor::new(file), &Leads::default(), |_, _| ()).await.map_err(as_call)?;
    Ok(())
}

pub(crate) async fn back_up(driver: &Driver<SimHost>) -> Result<Vec<u8>, Error> {
    let mut file = Vec::new();
    driver.back_up(&mut file, PAGE, &Leads::default(), |_, _| ()).await.map_err(as_call)?;
    Ok(file)
}

/// Takes a backup of the kind that suits any state machine.
pub(crate) async fn export(host: &SimHost, routing: Routing) -> Result<Vec<u8>, Error> {
    let mut file = Vec::new();
    internal::back_up(host, routing, &mut file, |_, _| ()).await.map_err(as_refusal)?;
    Ok(file)
}

pub(crate) async fn import(host: &SimHost, routing: Routing, file: Vec<u8>) -> Result<(), Error> {
    internal::restore(host, routing, (1, &[]), Cursor::new(file), |_, _| ())
        .await
        .map(drop)
        .map_err(as_refusal)
}

fn as_refusal(error: admin::BackupError) -> Error {
    Error::OutcomeUnknown(Cause::Refused(error.to_string()))
}

fn as_call(error: BackupError) -> Error {
    match error {
        BackupError::Call(error) => {
            assert!(!matches!(error.cause(), Cause::BadReply(_)), "a backup has failed: {error}");
            error
        }
        BackupError::Unfinished(error) => Error::OutcomeUnknown(Cause::Refused(error.to_string())),
        other => Error::DidNotHappen(Cause::Refused(other.to_string())),
    }
}
