//! Has the snippets of the release's manual and rustdoc compiled, and run where they were.

#[doc = include_str!("snippets.md")]
struct Manual;
