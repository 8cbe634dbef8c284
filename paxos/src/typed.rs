//! State machines in the user's own types, which travel as rkyv archives.

use std::io::{self, Cursor, Read};

use rkyv::{
    Archive, Archived, Deserialize, Serialize,
    api::high::{HighDeserializer, HighSerializer, HighValidator},
    bytecheck::CheckBytes,
    rancor::BoxedError,
    ser::allocator::ArenaHandle,
    util::AlignedVec,
};

use crate::{Context, StateMachine};

/// The last byte of a typed reply: whether an archive stands before it.
const ANSWERED: u8 = 1;
const MALFORMED: u8 = 0;

/// Any type that derives rkyv's `Archive`, `Serialize` and `Deserialize`.
pub trait Data:
    Sized
    + Archive<
        Archived: for<'a> CheckBytes<HighValidator<'a, BoxedError>>
                      + Deserialize<Self, HighDeserializer<BoxedError>>,
    > + for<'a> Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, BoxedError>>
{
    /// Its archive. It fails only if the type's own serializer does.
    fn encode(&self) -> Result<AlignedVec, String> {
        rkyv::to_bytes(self).map_err(explain::<Self>)
    }

    /// Checks an archive, and shows it to `look` where it lies. It is copied only if it is not aligned.
    fn view<R>(bytes: &[u8], look: impl FnOnce(&Archived<Self>) -> R) -> Result<R, String> {
        match rkyv::access(bytes) {
            Ok(archived) => Ok(look(archived)),
            Err(_) if !bytes.as_ptr().addr().is_multiple_of(16) => {
                let mut aligned = AlignedVec::<16>::with_capacity(bytes.len());
                aligned.extend_from_slice(bytes);
                rkyv::access(&aligned).map(look).map_err(explain::<Self>)
            }
            Err(error) => Err(explain::<Self>(error)),
        }
    }

    /// The value that an archive holds.
    fn decode(bytes: &[u8]) -> Result<Self, String> {
        Self::view(bytes, rkyv::deserialize)?.map_err(explain::<Self>)
    }
}

impl<T> Data for T where
    T: Archive<
            Archived: for<'a> CheckBytes<HighValidator<'a, BoxedError>>
                          + Deserialize<T, HighDeserializer<BoxedError>>,
        > + for<'a> Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, BoxedError>>
{
}

fn explain<T>(error: BoxedError) -> String {
    format!(
        "not a valid {}: {}",
        std::any::type_name::<T>(),
        error.to_string().lines().next().unwrap_or_default()
    )
}

/// A [`StateMachine`] in your own types. All that its documentation says of determinism and panics holds.
///
/// Commands and queries are checked, and then read where they lie, in the frame that brought them.
/// Bytes that are not a valid archive never reach these methods. A snapshot is an archive of the whole
/// machine, made on the shard's thread, which suits up to some tens of megabytes in a group.
///
/// Logs and snapshots hold these types' archives, and an archive's layout follows from all of a type's
/// fields and variants. To change the types under existing data, implement `StateMachine` yourself
/// with a version of your own, and use the methods of [`Data`].
pub trait TypedMachine: Data + Send + 'static {
    /// What changes the state.
    type Command: Data;
    /// What a command returns.
    type Reply: Data;
    /// What reads the state.
    type Query: Data;
    /// What a query returns.
    type Answer: Data;

    /// Runs a chosen command.
    fn execute(&mut self, context: &Context, command: &Archived<Self::Command>) -> Self::Reply;

    /// Answers a read.
    fn answer(&self, query: &Archived<Self::Query>) -> Self::Answer;

    /// The state as bytes for [`StateMachine::fingerprint`]. By default they are its archive, which will
    /// not do if it has a `HashMap` or a `HashSet`.
    fn canonical(&self) -> Vec<u8> {
        self.encode().expect("the state can be archived").into_vec()
    }
}

impl<T: TypedMachine> StateMachine for T {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        wrap_reply(T::Command::view(command, |command| self.execute(context, command)), reply);
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        wrap_reply(T::Query::view(query, |query| self.answer(query)), reply);
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.encode().expect("the state can be archived")))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        let mut bytes = AlignedVec::<16>::new();
        bytes.extend_from_reader(snapshot)?;
        *self = T::decode(&bytes).map_err(|reason| io::Error::new(io::ErrorKind::InvalidData, reason))?;
        Ok(())
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.canonical()))
    }

    fn check(command: &[u8]) -> Result<(), String> {
        T::Command::view(command, |_| ())
    }
}

fn wrap_reply(value: Result<impl Data, String>, reply: &mut Vec<u8>) {
    match value {
        Ok(value) => reply.extend(value.encode().expect("a reply can be archived").iter().chain(&[ANSWERED])),
        // rkyv's own words hold addresses, which differ by replica.
        Err(_) => reply.push(MALFORMED),
    }
}

/// The archive in a typed machine's reply, unless the machine could not read what it was asked.
pub fn unwrap_reply(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_suffix(&[ANSWERED])
}
