//! The driver for any Linux: `poll`, and a second thread that blocks on the disk.

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};

use super::Pump;
use crate::{Error, StateMachine};

pub(super) fn run<M: StateMachine>(mut pump: Pump<M>) -> Result<(), Error> {
    loop {
        if let Some(request) = pump.begin_turn()? {
            pump.offload(request);
        }
        let Some(wait) = pump.end_turn() else { return Ok(()) };
        let mut sources = [
            PollFd::new(pump.inbox.bell(), PollFlags::IN),
            PollFd::new(pump.endpoint.socket(), PollFlags::IN),
        ];
        match poll(&mut sources, Timespec::try_from(wait).ok().as_ref()) {
            Ok(_) if sources[0].revents().contains(PollFlags::IN) => pump.inbox.silence(),
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => return Err(Error::system("wait for input")(cause)),
        }
    }
}
