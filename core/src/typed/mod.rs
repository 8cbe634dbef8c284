//! State machines in the user's own types, which travel as rkyv archives, or through [`Serde`].

mod envelope;
mod schema;
mod serde;
mod versioned;

use std::{
    io::{self, Cursor, Read},
    num::NonZero,
    ops::RangeInclusive,
};

use rkyv::{
    Archive, Archived, Deserialize, Serialize,
    api::high::{HighDeserializer, HighSerializer, HighValidator},
    bytecheck::CheckBytes,
    rancor::BoxedError,
    ser::allocator::ArenaHandle,
    util::AlignedVec,
    validation::{Validator, archive::ArchiveValidator, shared::SharedValidator},
};

use self::envelope::{refuse_if_malformed, wrap_report};
pub use self::{
    envelope::{unwrap_reply, unwrap_report},
    schema::Schema,
    serde::{Serde, SerdeMachine},
    versioned::{Lineage, Migrate, Versioned},
};
use crate::{Context, Mismatch, Split, Stamp, StateMachine, limits::NESTING};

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
        view_within::<Self, R>(bytes, None, look)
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

/// [`Data::view`] for a command or a query. Any client can send one, and checking it takes stack for each
/// level.
fn view_call<T: Data, R>(bytes: &[u8], look: impl FnOnce(&Archived<T>) -> R) -> Result<R, String> {
    // rkyv counts the root as a level, and fails as the last one is used up.
    view_within::<T, R>(bytes, NonZero::new(NESTING + 2), look)
}

fn view_within<T: Data, R>(
    bytes: &[u8],
    depth: Option<NonZero<usize>>,
    look: impl FnOnce(&Archived<T>) -> R,
) -> Result<R, String> {
    let mut failure = match access::<T>(bytes, depth) {
        Ok(archived) => return Ok(look(archived)),
        Err(error) => error,
    };
    // rkyv checks the alignment of addresses, and a command lies at any multiple of 8. Replicas must come
    // to one verdict wherever it lies, so it is valid if it is at either offset from a multiple of 16.
    for offset in [0, 8].into_iter().filter(|&offset| offset != bytes.as_ptr().addr() % 16) {
        let mut copy = AlignedVec::<16>::with_capacity(offset + bytes.len());
        copy.resize(offset, 0);
        copy.extend_from_slice(bytes);
        match access::<T>(&copy[offset..], depth) {
            Ok(archived) => return Ok(look(archived)),
            Err(error) if offset == 0 => failure = error,
            Err(_) => {}
        }
    }
    Err(explain::<T>(failure))
}

fn access<T: Data>(bytes: &[u8], depth: Option<NonZero<usize>>) -> Result<&Archived<T>, BoxedError> {
    let mut validator =
        Validator::new(ArchiveValidator::with_max_depth(bytes, depth), SharedValidator::new());
    rkyv::api::access_with_context(bytes, &mut validator)
}

fn explain<T>(error: BoxedError) -> String {
    let (name, text) = (std::any::type_name::<T>(), error.to_string());
    match text.lines().next().unwrap_or_default() {
        // That is all that rkyv says once it has counted the levels down to none.
        "`Option` is `None`, expected `Some`" => {
            format!("the {name} is nested more than {NESTING} levels deep, which is the limit")
        }
        cause => format!("not a valid {name}: {cause}"),
    }
}

/// A [`StateMachine`] in your own types. All that its documentation says of determinism and panics holds.
///
/// Commands and queries are checked, and then read where they lie, in the frame that brought them.
/// Bytes that are not a valid archive never reach these methods, and nor does one that is nested more than
/// 32,768 levels deep. A snapshot is an archive of the whole machine. It is made on a thread apart from the
/// shard's, and only this group's calls wait for it.
///
/// Logs and snapshots hold these types' archives, and an archive's layout follows from all of a type's
/// fields and variants. So once there is data, the types are fixed, and so is what `execute` does. To change
/// either, keep the old machine, and write a new one with a higher [`VERSION`](Self::VERSION) that implements
/// [`Migrate`].
pub trait TypedMachine: Data + Send + 'static {
    /// Its version. Calls that are made in its types are refused until the cluster is at this one.
    const VERSION: u32 = 1;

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

    /// The earliest time at which it has something to do, if any. Once the log's time is there,
    /// [`on_timer`](Self::on_timer) runs, even if no client writes. It is asked often, so it should be quick.
    fn next_timer(&self) -> Option<Stamp> {
        None
    }

    /// Does what is due by [`Context::time`], ahead of the slot's commands. It must move
    /// [`next_timer`](Self::next_timer) on, since linearizable reads wait for that. Subscribers are given
    /// what it returns.
    fn on_timer(&mut self, context: &Context) -> Option<Self::Reply> {
        let _ = context;
        None
    }

    /// Roughly the bytes that the state takes, which count against the node's quota. It is asked often, so keep
    /// a running total. By default it is 0.
    fn footprint(&self) -> u64 {
        0
    }

    /// Whether a command is to be refused while the quota is used up. By default all are.
    fn can_grow(command: &Archived<Self::Command>) -> bool {
        let _ = command;
        true
    }

    /// What [`StateMachine::split_off`] does: it lets `loggos groups` split a group.
    fn divide(&mut self, split: &Split) -> Option<Self> {
        let _ = split;
        None
    }
}

impl<T: TypedMachine> StateMachine for T {
    const VERSIONS: RangeInclusive<u32> = T::VERSION..=T::VERSION;

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        refuse_if_malformed(self.try_apply(context, command, reply), reply);
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        view_call::<T::Command, _>(command, |command| wrap_reply(&self.execute(context, command), reply))
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        refuse_if_malformed(
            view_call::<T::Query, _>(query, |query| wrap_reply(&self.answer(query), reply)),
            reply,
        );
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.encode().expect("the state can be archived")))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        read_state(snapshot).map(|state| *self = state)
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.canonical()))
    }

    fn is_slow_to_snapshot(&self) -> bool {
        true
    }

    fn size(&self) -> u64 {
        self.footprint()
    }

    fn may_grow(command: &[u8]) -> bool {
        view_call::<T::Command, _>(command, T::can_grow).unwrap_or(true)
    }

    fn alarm(&self) -> Option<Stamp> {
        self.next_timer()
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        if let Some(reply) = self.on_timer(context) {
            wrap_report(&reply.encode().expect("a reply can be archived"), T::VERSION, report);
        }
    }

    fn split_off(&mut self, split: &Split) -> Option<Self> {
        self.divide(split)
    }

    fn check(command: &[u8]) -> Result<(), String> {
        view_call::<T::Command, _>(command, |_| ())
    }

    /// A hash of the size and the alignment of each of its five types' archives. rkyv's format fixes those,
    /// so neither a new compiler nor a new name changes it. Clusters record it, so it must stay as it is.
    fn layout(_: u32) -> u64 {
        fn shape<D: Data>() -> [[u8; 8]; 2] {
            [size_of::<Archived<D>>(), align_of::<Archived<D>>()].map(|bytes| (bytes as u64).to_le_bytes())
        }
        let shapes = [
            shape::<T>(),
            shape::<T::Command>(),
            shape::<T::Reply>(),
            shape::<T::Query>(),
            shape::<T::Answer>(),
        ];
        xxhash_rust::xxh3::xxh3_64(shapes.as_flattened().as_flattened()).max(1)
    }
}

/// The state in a snapshot.
///
/// An archive names no type, so that of another type can be valid by chance, most often as empty collections.
/// Such a state accounts for few of the snapshot's bytes. The right one accounts for all but some padding,
/// which the order of a `HashMap` can change.
fn read_state<T: TypedMachine>(snapshot: &mut dyn Read) -> io::Result<T> {
    let mut bytes = AlignedVec::<16>::new();
    bytes.extend_from_reader(snapshot)?;
    let (size, state) = (bytes.len(), T::decode(&bytes));
    drop(bytes);
    let state = state.and_then(|state| match state.encode()?.len() {
        used if used < size / 2 => Err(format!("they account for {used} of its {size} bytes")),
        _ => Ok(state),
    });
    state.map_err(|reason| {
        io::Error::new(io::ErrorKind::InvalidData, Mismatch::Snapshot { version: T::VERSION, reason })
    })
}

fn wrap_reply(value: &impl Data, reply: &mut Vec<u8>) {
    envelope::wrap_reply(&value.encode().expect("a reply can be archived"), reply);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archive_is_as_valid_at_any_address_that_a_command_can_have() {
        let archive = 7u128.encode().unwrap();
        for (padding, address) in [(0, 0), (0, 8), (8, 0), (8, 8)] {
            let mut buffer = AlignedVec::<16>::new();
            buffer.resize(address + padding, 0);
            buffer.extend_from_slice(&archive);
            assert_eq!(u128::decode(&buffer[address..]), Ok(7), "{padding} bytes of padding, at {address}");
        }
    }
}
