//! The driver for any Linux: `poll`, and a second thread that blocks on the disk.

use super::Pump;
use crate::{Error, StateMachine};

pub(super) fn run<M: StateMachine>(mut pump: Pump<M>) -> Result<(), Error> {
    loop {
        if let Some(request) = pump.begin_turn()? {
            pump.offload(request);
        }
        let Some(wait) = pump.end_turn() else { return Ok(()) };
        pump.await_input(wait)?;
    }
}
