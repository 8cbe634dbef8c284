//! An operator who verifies the replicas, takes backups and restores them, with the code that ships.

use std::{io::Cursor, time::Duration};

use loggos_client::{Cause, Error, admin::Verification, internal};
use loggos_kv::{
    BackupError,
    internal::{Driver, Output, TxnOutcome},
};

use super::{Event, World, desk::Desk};
use crate::{
    Fired,
    check::{Promise, Verdict, Violation},
};

const POLL: Duration = Duration::from_millis(50);
/// Under faults, a verification is given up for a new one after so long.
const PATIENCE: Duration = Duration::from_secs(2);
/// Pairs in one page of a backup, so that a group has several.
const PAGE: u32 = 2;

impl World {
    /// From now on verifies the replicas again and again, and has busy tellers take backups too. Or stops that.
    pub fn set_tended(&mut self, is_tended: bool) {
        let fresh =
            is_tended.then(|| (internal::numbered_verification(self.rng.u64(..)), self.now + PATIENCE));
        if std::mem::replace(&mut self.verification, fresh).is_none() && is_tended {
            self.schedule(self.now, Event::Verify);
        }
    }

    /// Lets time pass until all groups are verified.
    pub fn verify(&mut self) -> Verdict {
        let (mut verification, end) =
            (internal::numbered_verification(self.rng.u64(..)), self.now + PATIENCE * 30);
        while !verification.is_done() {
            Promise::Liveness.require(self.now < end, || format!("{verification:?} does not end"))?;
            self.advance_verification(&mut verification)?;
            self.run_for(POLL)?;
        }
        Ok(())
    }

    pub(super) fn go_on_verifying(&mut self) -> Verdict {
        let Some((mut verification, until)) = self.verification.take() else { return Ok(()) };
        self.advance_verification(&mut verification)?;
        let is_over = verification.is_done() || self.now >= until;
        self.verification = Some((verification, until));
        is_over.then(|| self.set_tended(true));
        self.schedule(self.now + if is_over { POLL * 10 } else { POLL }, Event::Verify);
        Ok(())
    }

    fn advance_verification(&mut self, verification: &mut Verification) -> Verdict {
        let Some(status) = self.status() else { return Ok(()) };
        self.give(&internal::advance_verification(verification, &status));
        self.tally.count_if(verification.is_done(), Fired::Verified);
        verification.comparisons().try_for_each(|comparison| {
            Promise::EqualReplicas.require(comparison.is_unanimous(), || format!("{comparison:?}"))
        })
    }

    /// Starts a backup. Its file is the teller's one output.
    pub fn start_backup(&mut self, teller: usize) {
        self.assign(teller, None, async |driver| {
            Ok(TxnOutcome::Ran(vec![Output::Keys(vec![back_up(&driver).await?.into()])]))
        });
    }

    /// Lets time pass until that backup has ended, and returns its file.
    pub fn await_backup(&mut self, teller: usize) -> Result<Option<Vec<u8>>, Violation> {
        let Some(Ok(TxnOutcome::Ran(outputs))) = self.await_teller(teller)? else { return Ok(None) };
        Ok(if let [Output::Keys(file)] = &outputs[..] { Some(file.concat()) } else { None })
    }

    /// Starts a restore. With a `fate`, that befalls the teller once it has made so many calls.
    pub fn start_restore(&mut self, teller: usize, file: Vec<u8>, fate: Option<(u32, super::Mishap)>) {
        self.set_fate(teller, fate);
        self.assign(teller, None, async |driver| {
            let restored = driver.restore(Cursor::new(file), |_, _| ()).await;
            restored.map(|_| TxnOutcome::Ran(Vec::new())).map_err(as_call)
        });
    }
}

pub(super) async fn back_up(driver: &Driver<Desk>) -> Result<Vec<u8>, Error> {
    let mut file = Vec::new();
    driver.back_up(&mut file, PAGE, |_, _| ()).await.map_err(as_call)?;
    Ok(file)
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
