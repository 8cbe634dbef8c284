//! Has the manual's snippets compiled.

#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/embedding.md")]
#[doc = include_str!("../../docs/disk.md")]
#[doc = include_str!("../../docs/transactions.md")]
struct Manual;
