//! The library of release 1's examples, and the snippets of each release's manual.

#[path = "../release-1/lib.rs"]
mod release_1;

pub use release_1::*;

#[cfg(doctest)]
#[doc = include_str!("../release-2/snippets.md")]
struct Release2;
