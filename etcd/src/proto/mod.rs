//! etcd's messages, from their published field numbers. They are declared here, and not generated, so that building needs
//! no `protoc`. A `oneof` is written as optional fields, which is the same on the wire and in JSON.
#![expect(missing_docs, reason = "they are etcd's, and documented there")]

pub(crate) mod json;
mod messages;
mod method;

pub use messages::*;
pub use method::Method;
