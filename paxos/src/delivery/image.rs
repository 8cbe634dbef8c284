//! A group's state as a stream of bytes: the engine's part, then the state machine's.
//!
//! The engine's part is its length (`u64`, little-endian) and an rkyv archive of [`Engine`]. From cluster
//! version 2 on, a header comes first: [`VERSIONED`], the [`Version`], and the last slot applied (`u64`). An
//! [`Extension`] then follows the archive in the same way, and after that the bytes of any backup that is staged.

use std::io::{self, Cursor, Read};

use bytes::Bytes;
use loggos_core::{Data, Mismatch, Slot, Stamp, StateMachine, Unarchiver, Unreadable, Version};
use rkyv::{Archive, Archived, Deserialize, Serialize, rancor::BoxedError, util::AlignedVec};

use super::{
    Delivery, Descent,
    sessions::Table,
    staging::{Import, ImportHead, Pieces},
};
use crate::VoterConfig;

/// Starts the header. A node of version 1 takes it for the length of an empty archive, and so refuses the
/// state.
const VERSIONED: [u8; 8] = [0; 8];

#[derive(Archive, Serialize, Deserialize)]
struct Engine {
    applied: Slot,
    time: Stamp,
    config: VoterConfig,
    sessions: Table,
}

/// What cluster version 1 has no use for.
#[derive(Default, Archive, Serialize, Deserialize)]
struct Extension {
    descent: Descent,
    import: ImportHead,
}

impl<M: StateMachine> Delivery<M> {
    /// The state as it is now, to be read at leisure on any thread while later slots are applied.
    pub fn freeze(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.head()).chain(self.import.staged.clone()).chain(self.machine.snapshot()))
    }

    /// The engine's part alone.
    pub fn checkpoint(&self) -> Vec<u8> {
        let mut bytes = self.head();
        self.import.staged.0.iter().for_each(|piece| bytes.extend_from_slice(piece));
        bytes
    }

    /// All of that but what is staged.
    fn head(&self) -> Vec<u8> {
        let (applied, time) = (self.context.slot, self.context.time);
        let engine =
            Engine { applied, time, config: self.config.clone(), sessions: self.sessions.to_table() };
        let archive =
            rkyv::to_bytes::<BoxedError>(&engine).expect("the engine's state can be archived in memory");
        let sized = |archive: &[u8]| [&(archive.len() as u64).to_le_bytes(), archive].concat();
        if self.version == Version::FIRST {
            return sized(&archive);
        }
        let extension = Extension { descent: self.descent, import: self.import.head };
        let extension = sized(&extension.encode().expect("the engine's state can be archived in memory"));
        [&VERSIONED[..], &self.version.to_bytes(), &applied.0.to_le_bytes(), &sized(&archive), &extension]
            .concat()
    }

    /// Replaces the state with what [`freeze`](Self::freeze) gave, unless that is empty or no later.
    /// After an error there is no state. One for a version that it cannot run holds an [`Unreadable`].
    pub fn restore(&mut self, image: &mut dyn Read) -> io::Result<()> {
        if !self.resume(image)? {
            return Ok(());
        }
        let restored = self.machine.restore_versioned(self.version.machine, image);
        restored.map_err(|error| error.downcast().map_or_else(|error| error, self.unreadable(self.applied())))
    }

    /// The same with a [`checkpoint`](Self::checkpoint), for a machine that has its own part already.
    /// Says whether anything was replaced.
    pub fn resume(&mut self, image: &mut dyn Read) -> io::Result<bool> {
        let (mut length, mut archive) = ([0; 8], AlignedVec::<16>::new());
        if image.read(&mut length[..1])? == 0 {
            return Ok(false);
        }
        image.read_exact(&mut length[1..])?;
        let (mut version, is_versioned) = (Version::FIRST, length == VERSIONED);
        if is_versioned {
            version = version.join(Version::from_bytes(read_array(image)?));
            let slot = Slot(u64::from_le_bytes(read_array(image)?));
            // What follows may be in a format that this build has never seen.
            self.support.check_reached(version).map_err(self.unreadable(slot))?;
            length = read_array(image)?;
        }
        archive.extend_from_reader(&mut image.take(u64::from_le_bytes(length)))?;
        let archive = Bytes::from_owner(archive);
        let engine: Engine = rkyv::access::<Archived<Engine>, BoxedError>(&archive)
            .and_then(|engine| rkyv::api::deserialize_using(engine, &mut Unarchiver::InPlace(&archive)))
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;

        let is_later = engine.applied > self.applied();
        if is_later {
            self.support.check(version).map_err(self.unreadable(engine.applied))?;
            (self.context.slot, self.context.time, self.config) =
                (engine.applied, engine.time, engine.config);
            self.sessions.load(engine.sessions);
            let Extension { descent, import: head } =
                if is_versioned { read_extension(image)? } else { Extension::default() };
            let staged = Pieces([read_bytes(image, head.length)?.into()].into());
            (self.descent, self.import) = (descent, Import { head, staged });
            self.set_version(version);
        }
        Ok(is_later)
    }

    /// Its kind is not `InvalidData`, which would have sound files set aside as damaged.
    fn unreadable(&self, slot: Slot) -> impl FnOnce(Mismatch) -> io::Error {
        let group = self.context.group;
        move |mismatch| io::Error::new(io::ErrorKind::Unsupported, Unreadable { group, slot, mismatch })
    }
}

fn read_extension(image: &mut dyn Read) -> io::Result<Extension> {
    let length = u64::from_le_bytes(read_array(image)?);
    Extension::decode(&read_bytes(image, length)?)
        .map_err(|reason| io::Error::new(io::ErrorKind::InvalidData, reason))
}

/// It sets no memory aside on the word of a length.
fn read_bytes(image: &mut dyn Read, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let count = image.take(length).read_to_end(&mut bytes)?;
    if count as u64 == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

fn read_array<const N: usize>(image: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    image.read_exact(&mut bytes).map(|()| bytes)
}
