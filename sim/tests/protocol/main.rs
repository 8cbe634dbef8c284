//! The `paxos` crate alone, with every message, sync and crash in the test's hands:
//! scripted in `script`, and exhaustively in `model`, `reconfiguration` and `founding`.

mod catch_up;
mod founding;
mod model;
mod reconfiguration;
mod script;
mod test_replica;
