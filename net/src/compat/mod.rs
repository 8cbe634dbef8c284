//! The frames of wire version 1, and their translation to and from today's.
//!
//! A type that is the same in both versions is shared. Before one of those is changed, its old form must be
//! copied here: the released frames in `tests/golden` fail until it is.

mod layouts;
mod translate;

pub(crate) use layouts::Frame;
pub use translate::TOO_OLD_FOR_SPLITS;
pub(crate) use translate::Translate;
