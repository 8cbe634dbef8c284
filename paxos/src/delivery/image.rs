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
        let (applied, time) = (self.context.slot, self.context.time);
        let engine =
            Engine { applied, time, roster: self.roster.clone(), sessions: self.sessions.to_table() };
        let machine = self.machine.snapshot();
        let archive =
            rkyv::to_bytes::<BoxedError>(&engine).expect("the engine's state can be archived in memory");
        Box::new(Cursor::new((archive.len() as u64).to_le_bytes()).chain(Cursor::new(archive)).chain(machine))
    }

    /// Replaces the state with what [`freeze`](Self::freeze) gave. After an error there is no state.
    pub fn restore(&mut self, image: &mut dyn Read) -> io::Result<()> {
        let (mut length, mut archive) = ([0; 8], AlignedVec::<16>::new());
        image.read_exact(&mut length)?;
        archive.extend_from_reader(&mut image.take(u64::from_le_bytes(length)))?;
        let archive = Bytes::from_owner(archive);
        let engine: Engine = rkyv::access::<Archived<Engine>, BoxedError>(&archive)
            .and_then(|engine| rkyv::api::deserialize_using(engine, &mut InPlace(&archive)))
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        (self.context.slot, self.context.time, self.roster) = (engine.applied, engine.time, engine.roster);
        self.sessions.load(engine.sessions);
        self.machine.restore(image)
    }
}
