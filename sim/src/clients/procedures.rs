//! The bank's work that picks its steps as it goes, as a Lua script does, and its use of cursors.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{Error, internal::Kind};
use loggos_core::Stamp;
use loggos_kv::internal::{
    Attempt, AttemptError, Clock, CursorRequest, Driver, Host, Output, Procedure, Step, TxnOutcome,
};

use super::host::SimHost;

/// Takes one step at a time, so that each key is read at a moment of its own. `next` is given the outputs so far.
struct Stepwise<F> {
    next: F,
    outputs: Vec<Output>,
}

/// The bank gives no key a lifetime.
struct NoClock;

impl Clock for NoClock {
    fn now(&self) -> Stamp {
        Stamp(0)
    }

    fn lead(&self, _: &[u8]) -> Duration {
        Duration::ZERO
    }
}

impl<F: Fn(&[Output]) -> Option<Step> + Send> Procedure for Stepwise<F> {
    fn keys(&self) -> &[Bytes] {
        &[]
    }

    async fn run<H: Host>(&mut self, attempt: &mut Attempt<'_, H>) -> Result<(), AttemptError> {
        self.outputs.clear();
        while let Some(step) = (self.next)(&self.outputs) {
            self.outputs.extend(attempt.take(&[step]).await?);
        }
        Ok(())
    }
}

/// Runs the steps that `next` picks, until it picks none.
pub(super) async fn run_stepwise(
    driver: &Driver<SimHost>,
    next: impl Fn(&[Output]) -> Option<Step> + Send,
) -> Result<TxnOutcome, Error> {
    let mut procedure = Stepwise { next, outputs: Vec::new() };
    Ok(match driver.run_procedure(&mut procedure, &[], &NoClock).await? {
        TxnOutcome::Ran(_) => TxnOutcome::Ran(procedure.outputs),
        other => other,
    })
}

/// Makes a cursor for `key`, and returns the key that the cursor then stands for.
pub(super) async fn through_cursor(
    host: &SimHost,
    key: Bytes,
    timeout: Duration,
) -> Result<Option<Bytes>, Error> {
    let keep = CursorRequest::Keep { key, previous: 0 }.encode();
    let kept = host.call(Kind::Write, 0.into(), &keep, timeout).await;
    let cursor = CursorRequest::kept(&kept.map_err(|error| Error::DidNotHappen(error.cause().clone()))?)?;
    CursorRequest::found(
        &host.call(Kind::Read, 0.into(), &CursorRequest::Find(cursor).encode(), timeout).await?,
    )
}
