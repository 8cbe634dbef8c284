//! A group's snapshot file: a header, chunks of its state, and a last chunk that says what it covers.
//!
//! It is written a chunk at a time under a draft's name, and renamed when whole. So a crash leaves
//! the old snapshot or the new one. Peers can replace the state, but not the promise in the last chunk. So from
//! format 2 on a *trailer* repeats the header and that chunk.

mod draft;
mod layout;
mod load;

pub use draft::Draft;
pub use layout::{Coverage, Label};
pub(crate) use load::verify;
pub use load::{Loaded, expect_serial, label, load, remove};
