//! A group's state as a stream of bytes: the engine's part, then the state machine's.
//!
//! The engine's part is its length (`u64`, little-endian) and an rkyv archive of [`Engine`].

use std::io::{self, Cursor, Read};

use bytes::Bytes;
use rkyv::{Archive, Archived, Deserialize, Serialize, rancor::BoxedError, util::AlignedVec};

use super::{Delivery, sessions::Table};
use crate::{InPlace, Roster, Slot, Stamp, StateMachine};

#[derive(Archive, Serialize, Deserialize)]
struct Engine {
    applied: Slot,
    time: Stamp,
    roster: Roster,
    sessions: Table,
}

impl<M: StateMachine> Delivery<M> {
    /// The state as it is now, to be read at leisure on any thread while later slots are applied.
    pub fn freeze(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.checkpoint()).chain(self.machine.snapshot()))
    }

    /// The engine's part alone.
    pub fn checkpoint(&self) -> Vec<u8> {
        let (applied, time) = (self.context.slot, self.context.time);
        let engine =
            Engine { applied, time, roster: self.roster.clone(), sessions: self.sessions.to_table() };
        let archive =
            rkyv::to_bytes::<BoxedError>(&engine).expect("the engine's state can be archived in memory");
        [&(archive.len() as u64).to_le_bytes()[..], &archive].concat()
    }

    /// Replaces the state with what [`freeze`](Self::freeze) gave, unless that is empty or no later.
    /// After an error there is no state.
    pub fn restore(&mut self, image: &mut dyn Read) -> io::Result<()> {
        if self.resume(image)? { self.machine.restore(image) } else { Ok(()) }
    }

    /// The same with a [`checkpoint`](Self::checkpoint), for a machine that has its own part already.
    /// Says whether anything was replaced.
    pub fn resume(&mut self, image: &mut dyn Read) -> io::Result<bool> {
        let (mut length, mut archive) = ([0; 8], AlignedVec::<16>::new());
        if image.read(&mut length[..1])? == 0 {
            return Ok(false);
        }
        image.read_exact(&mut length[1..])?;
        archive.extend_from_reader(&mut image.take(u64::from_le_bytes(length)))?;
        let archive = Bytes::from_owner(archive);
        let engine: Engine = rkyv::access::<Archived<Engine>, BoxedError>(&archive)
            .and_then(|engine| rkyv::api::deserialize_using(engine, &mut InPlace(&archive)))
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        let is_later = engine.applied > self.applied();
        if is_later {
            (self.context.slot, self.context.time, self.roster) =
                (engine.applied, engine.time, engine.roster);
            self.sessions.load(engine.sessions);
        }
        Ok(is_later)
    }
}
