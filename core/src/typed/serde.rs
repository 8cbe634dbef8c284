//! State machines in serde's types.
//!
//! Values are CBOR. It names fields and variants, so serde's attributes all work and types can gain fields, and its
//! reader bounds the nesting, so no command can overflow the stack.

use std::{
    io::{self, BufReader, Cursor, Read},
    ops::RangeInclusive,
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    envelope::{refuse_if_malformed, wrap_reply, wrap_report},
    schema::{Schema, sealed::Sealed},
};
use crate::{Context, Mismatch, Split, Stamp, StateMachine, limits::SERDE_NESTING};

/// A [`StateMachine`] in types that derive serde's `Serialize` and `Deserialize`. Start a node with
/// [`Serde`] of it. All that the documentation of `StateMachine` says of determinism and panics holds.
///
/// It is what a [`TypedMachine`](super::TypedMachine) is, and its methods of the same names say more. Commands
/// come as owned values, which is easier to write and slower to run. Values are encoded as CBOR, and a command or
/// a query may be nested 256 levels deep.
///
/// **The state must read back as it was written,** or a replica that restarts will differ from the others. As in JSON,
/// `Some(None)` and `Some(())` come back as `None`, so use an enum for those. A type that is parsed from a string,
/// such as a URL, can be read back only up to 4,096 bytes. A `String` can have any length.
///
/// Fields and variants are stored by name. So a later program may add variants, and fields that have a
/// `#[serde(default)]`, under a higher [`VERSION`](Self::VERSION).
pub trait SerdeMachine: Serialize + DeserializeOwned + Send + 'static {
    /// Its version. It runs all earlier ones too. Calls that are made in its types are refused until the cluster
    /// is at this one. Whatever else is new must wait until [`Context::version`] has reached it.
    const VERSION: u32 = 1;

    /// What changes the state.
    type Command: Serialize + DeserializeOwned;
    /// What a command returns.
    type Reply: Serialize + DeserializeOwned;
    /// What reads the state.
    type Query: Serialize + DeserializeOwned;
    /// What a query returns.
    type Answer: Serialize + DeserializeOwned;

    /// Runs a chosen command.
    fn execute(&mut self, context: &Context, command: Self::Command) -> Self::Reply;

    /// Answers a read.
    fn answer(&self, query: Self::Query) -> Self::Answer;

    /// Migrates the state to [`Context::version`] from the version before. By default it does nothing.
    fn on_upgrade(&mut self, context: &Context) {
        let _ = context;
    }

    /// The state as bytes for `loggos verify`. By default they are its encoding, which will not do if it has a
    /// `HashMap` or a `HashSet`.
    fn canonical(&self) -> Vec<u8> {
        encode(self).expect("the state can be encoded")
    }

    /// The earliest time at which it has something to do, if any.
    fn next_timer(&self) -> Option<Stamp> {
        None
    }

    /// Does what is due by [`Context::time`], and moves [`next_timer`](Self::next_timer) on. Subscribers are
    /// given what it returns.
    fn on_timer(&mut self, context: &Context) -> Option<Self::Reply> {
        let _ = context;
        None
    }

    /// Roughly the bytes that the state takes, which count against the node's quota. By default it is 0.
    fn footprint(&self) -> u64 {
        0
    }

    /// Whether a command is to be refused while the quota is used up. By default all are.
    fn can_grow(command: &Self::Command) -> bool {
        let _ = command;
        true
    }

    /// What [`StateMachine::split_off`] does: it lets `loggos groups` split a group.
    fn divide(&mut self, split: &Split) -> Option<Self> {
        let _ = split;
        None
    }
}

/// Runs a [`SerdeMachine`].
#[derive(Clone, Debug, Default)]
pub struct Serde<M>(pub M);

fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map(|()| bytes).map_err(|error| match error {
        ciborium::ser::Error::Io(cause) => cause.to_string(),
        ciborium::ser::Error::Value(reason) => reason,
    })
}

/// Reads one value that is nested at most `depth` levels deep, and that nothing follows. The outer error is that of
/// the `source`.
fn read<T: DeserializeOwned>(mut source: impl Read, depth: usize) -> io::Result<Result<T, String>> {
    use ciborium::de::Error;
    let cause = match ciborium::de::from_reader_with_recursion_limit(&mut source, depth) {
        Ok(value) if source.read(&mut [0])? == 0 => return Ok(Ok(value)),
        Ok(_) => "other bytes follow it".into(),
        Err(Error::Io(cause)) if cause.kind() == io::ErrorKind::UnexpectedEof => "it is cut short".into(),
        Err(Error::Io(cause)) => return Err(cause),
        Err(Error::Syntax(offset)) => format!("byte {offset} is not CBOR"),
        Err(Error::Semantic(_, reason)) => reason,
        Err(Error::RecursionLimitExceeded) => format!("it is nested more than {depth} levels deep"),
    };
    Ok(Err(format!("not a valid {}: {cause}", std::any::type_name::<T>())))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    read(bytes, SERDE_NESTING).expect("a slice can be read")
}

fn encode_reply(value: &impl Serialize) -> Vec<u8> {
    encode(value).expect("a reply can be encoded")
}

impl<M: SerdeMachine> StateMachine for Serde<M> {
    const VERSIONS: RangeInclusive<u32> = 1..=M::VERSION;

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        refuse_if_malformed(self.try_apply(context, command, reply), reply);
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        decode(command).map(|command| wrap_reply(&encode_reply(&self.0.execute(context, command)), reply))
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        let answered = decode(query).map(|query| wrap_reply(&encode_reply(&self.0.answer(query)), reply));
        refuse_if_malformed(answered, reply);
    }

    fn check(command: &[u8]) -> Result<(), String> {
        decode::<M::Command>(command).map(drop)
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(encode(&self.0).expect("the state can be encoded")))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.restore_versioned(M::VERSION, snapshot)
    }

    /// A state may be nested deeper than any one command, and one that could be encoded must be read back.
    fn restore_versioned(&mut self, version: u32, snapshot: &mut dyn Read) -> io::Result<()> {
        let unreadable =
            |reason| io::Error::new(io::ErrorKind::InvalidData, Mismatch::Snapshot { version, reason });
        self.0 = read(BufReader::new(snapshot), usize::MAX)?.map_err(unreadable)?;
        Ok(())
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.0.canonical()))
    }

    fn is_slow_to_snapshot(&self) -> bool {
        true
    }

    fn upgrade(&mut self, context: &Context) {
        self.0.on_upgrade(context);
    }

    fn size(&self) -> u64 {
        self.0.footprint()
    }

    fn may_grow(command: &[u8]) -> bool {
        decode(command).map_or(true, |command| M::can_grow(&command))
    }

    fn alarm(&self) -> Option<Stamp> {
        self.0.next_timer()
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        if let Some(reply) = self.0.on_timer(context) {
            wrap_report(&encode_reply(&reply), context.version, report);
        }
    }

    fn split_off(&mut self, split: &Split) -> Option<Self> {
        self.0.divide(split).map(Self)
    }
}

impl<M: SerdeMachine> Sealed for Serde<M> {}

impl<M: SerdeMachine> Schema for Serde<M> {
    type Command = M::Command;
    type Reply = M::Reply;
    type Query = M::Query;
    type Answer = M::Answer;

    const CALL_VERSION: u32 = M::VERSION;
    const OLDEST_READ: u32 = 1;

    fn encode_command(command: &M::Command) -> Result<impl AsRef<[u8]> + Send + use<M>, String> {
        encode(command)
    }

    fn encode_query(query: &M::Query) -> Result<impl AsRef<[u8]> + Send + use<M>, String> {
        encode(query)
    }

    fn decode_command(bytes: &[u8]) -> Result<M::Command, String> {
        decode(bytes)
    }

    fn decode_reply(bytes: &[u8]) -> Result<M::Reply, String> {
        decode(bytes)
    }

    fn decode_answer(bytes: &[u8]) -> Result<M::Answer, String> {
        decode(bytes)
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Tree(Vec<Tree>);

    #[test]
    fn what_is_not_exactly_one_shallow_value_is_refused_with_its_cause() {
        let bytes = encode(&Tree(vec![Tree(Vec::new())])).unwrap();
        assert_eq!(decode(&bytes), Ok(Tree(vec![Tree(Vec::new())])));
        for (bytes, cause) in [
            (bytes[..1].to_vec(), "it is cut short"),
            ([&bytes[..], &[0]].concat(), "other bytes follow it"),
            (vec![bytes[0]; 1 << 20], "it is nested more than 256 levels deep"),
        ] {
            let reason = decode::<Tree>(&bytes).unwrap_err();
            assert!(reason.ends_with(cause), "{reason}");
        }
    }
}
