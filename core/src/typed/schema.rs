//! What a client needs to know of a typed machine, whichever way its values are encoded.

use super::{Data, TypedMachine};

pub(super) mod sealed {
    pub trait Sealed {}
}

/// The types of a state machine's calls, and their bytes. Every [`TypedMachine`] has one, and so has
/// [`Serde`](super::Serde) of every [`SerdeMachine`](super::SerdeMachine).
#[expect(missing_docs, reason = "the machines' own traits explain the types")]
pub trait Schema: sealed::Sealed {
    type Command;
    type Reply;
    type Query;
    type Answer;

    #[doc(hidden)]
    const CALL_VERSION: u32;

    /// The oldest version whose commands and replies these types can hold.
    #[doc(hidden)]
    const OLDEST_READ: u32 = Self::CALL_VERSION;

    #[doc(hidden)]
    fn encode_command(command: &Self::Command) -> Result<impl AsRef<[u8]> + Send + use<Self>, String>;

    #[doc(hidden)]
    fn encode_query(query: &Self::Query) -> Result<impl AsRef<[u8]> + Send + use<Self>, String>;

    #[doc(hidden)]
    fn decode_command(bytes: &[u8]) -> Result<Self::Command, String>;

    #[doc(hidden)]
    fn decode_reply(bytes: &[u8]) -> Result<Self::Reply, String>;

    #[doc(hidden)]
    fn decode_answer(bytes: &[u8]) -> Result<Self::Answer, String>;
}

impl<T: TypedMachine> sealed::Sealed for T {}

impl<T: TypedMachine> Schema for T {
    type Command = T::Command;
    type Reply = T::Reply;
    type Query = T::Query;
    type Answer = T::Answer;

    const CALL_VERSION: u32 = T::VERSION;

    fn encode_command(command: &T::Command) -> Result<impl AsRef<[u8]> + Send + use<T>, String> {
        command.encode()
    }

    fn encode_query(query: &T::Query) -> Result<impl AsRef<[u8]> + Send + use<T>, String> {
        query.encode()
    }

    fn decode_command(bytes: &[u8]) -> Result<T::Command, String> {
        Data::decode(bytes)
    }

    fn decode_reply(bytes: &[u8]) -> Result<T::Reply, String> {
        Data::decode(bytes)
    }

    fn decode_answer(bytes: &[u8]) -> Result<T::Answer, String> {
        Data::decode(bytes)
    }
}
