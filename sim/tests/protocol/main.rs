//! The `paxos` crate alone, with every message, sync and crash in the test's hands:
//! scripted in `script`, and exhaustively in `model`, `turnover` and `founding`.

mod founding;
mod model;
mod script;
mod station;
mod turnover;
