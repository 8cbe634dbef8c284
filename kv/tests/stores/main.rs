//! One group's store, in memory and on disk.

mod commands;
mod cursors;
mod differential;
mod disk;
mod transactions;
mod twins;
